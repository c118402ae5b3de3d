"""The k best derivations of any plan, and random ones."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from depngram_torch.chart.packed.semirings import draw, k_best
from depngram_torch.chart.planned.executor import LN2, Derivative, expectations
from depngram_torch.chart.planned.plan import Plan

BITS = 62  # of an int64, each for one derivation


def drawn_derivations(
    plan: Plan, factors: Tensor, lengths: Tensor, generator: torch.Generator | None = None
) -> tuple[Tensor, Tensor]:
    """The totals, and [factors, batch]: 1 for the factors of a derivation drawn by its weight."""

    def log_sample(terms: Tensor, out: Tensor) -> Derivative:
        shape, shift = terms.shape, terms.amax(0).clamp_(min=torch.finfo(terms.dtype).min)
        total, winner = draw(terms.sub_(shift).exp2_().flatten(1), generator)
        torch.add(shift, total.log().view_as(shift), alpha=1 / LN2, out=out)
        winner = winner.view(1, *shape[1:])
        return lambda grad: grad.new_zeros(shape).scatter_(0, winner, grad[None])

    return expectations(plan, factors, lengths, log_sample)


def best_derivations(plan: Plan, factors: Tensor, lengths: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The k best scores, [k, batch], and the factors that each uses, [factors, k, batch].

    Past the last derivation, the score is -inf and no factor is used.
    """
    count, batch = factors.shape
    chart = factors.new_full((k, plan.rows, batch), -math.inf)  # each item's k best scores
    chart[0, :count], chart[0, count] = factors, 0
    sentences = torch.arange(batch, device=factors.device)

    def best_of(cells: Tensor, ranked: Sequence[bool]) -> tuple[Tensor, Tensor]:
        """From [operands, terms, _] cells: the best sums, and the cells of `chart` they add."""
        # A factor has no second best, and knowing so spares most of the work.
        lists = [
            chart[: k if deep else 1].flatten(1)[:, own]
            for own, deep in zip(cells, ranked, strict=True)
        ]
        best, term, ranks = k_best(lists, k)
        chosen = cells.gather(1, term.expand(len(cells), -1, -1))
        return best, chosen.add_(torch.stack(ranks), alpha=plan.rows * batch)

    pointers = []
    for level in plan.levels:
        rows = level.operands.T.long().unflatten(1, (level.terms, -1))
        cells = (rows[..., None] * batch + sentences).flatten(2)
        best, chosen = best_of(cells, level.has_items)
        chart[:, level.rows] = best.view(k, -1, batch)
        pointers.append(chosen.flatten(1))
    goals = plan.goals.index_select(2, lengths) * batch + sentences
    scores, last = best_of(goals, [True] * len(goals))

    # Follow the pointers down. A derivation has a factor at most once, so each can have a bit.
    used = []
    for ranks in torch.arange(k, device=factors.device).split(BITS):
        bits = 1 << (ranks - ranks[0])[:, None]
        marks = torch.zeros_like(chart, dtype=torch.long)
        _pass_on(marks, last[:, ranks].flatten(1), bits * scores[ranks].isfinite())
        for level, chosen in zip(reversed(plan.levels), reversed(pointers), strict=True):
            _pass_on(marks, chosen, marks[:, level.rows])
        used.append(marks[0, :count, None] & bits != 0)
    return scores, torch.cat(used, 1).to(factors.dtype)


def _pass_on(marks: Tensor, operands: Tensor, items: Tensor) -> None:
    marks.view(-1).scatter_add_(0, operands.flatten(), items.flatten().repeat(len(operands)))
