"""Eisner's chart over arc scores, laid out as in supar.

`scores[b, dependent, head]` is [B, n+1, n+1] with the root at 0, and `lengths[b]` counts words.
Trees are projective with one root word. -inf forbids an arc; padding may hold anything.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from depngram_torch.chart.executor import (
    SHORTEST_ROW,
    Semiring,
    batch_capacity,
    expectations,
    log_max,
    log_sum,
    log_totals,
    plain_counts,
)
from depngram_torch.chart.plan import plan_for
from depngram_torch.chart.projective import Projective
from depngram_torch.runtime.threads import Job, Result, side_by_side, workers

Lengths = Tensor | Sequence[int]


def log_partition(scores: Tensor, lengths: Lengths) -> Tensor:
    """[B]: ln of the sum over trees of exp(the tree's score), differentiable."""
    scores, lengths = _checked(scores, lengths)
    arcs = _Arcs(scores, lengths)
    if scores.requires_grad and torch.is_grad_enabled():
        totals: Tensor = _LogPartition.apply(scores, arcs)
        return totals
    return arcs.totals()


def marginals(scores: Tensor, lengths: Lengths) -> Tensor:
    """[B, n+1, n+1]: each arc's posterior probability, differentiable. 0 in the padding."""
    scores, lengths = _checked(scores, lengths)
    arcs = _Arcs(scores, lengths)
    if scores.requires_grad and torch.is_grad_enabled():
        posteriors: Tensor = _Marginals.apply(scores, arcs)
        return posteriors
    return arcs.used(log_sum)


def best_heads(scores: Tensor, lengths: Lengths) -> Tensor:
    """[B, n+1]: the best tree's heads. 0 at the root, in the padding, and if there is no tree."""
    return _Arcs(*_checked(scores, lengths)).used(log_max).argmax(2)


def _checked(scores: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
    lengths = torch.as_tensor(lengths)
    if scores.dim() != 3 or not len(scores) or not 2 <= scores.shape[1] == scores.shape[2]:
        raise ValueError(f"scores must be [B, n+1, n+1] with B, n >= 1, not {list(scores.shape)}")
    if lengths.shape != scores.shape[:1]:
        raise ValueError(f"lengths must be [{len(scores)}], not {list(lengths.shape)}")
    words = scores.shape[1] - 1
    if lengths.is_cpu and bool(((lengths < 0) | (lengths > words)).any()):  # a GPU would stall
        raise ValueError(f"lengths count words without the root, so must be at most {words}")
    precise = scores if scores.dtype == torch.float64 else scores.float()
    return precise, lengths.to(scores.device, torch.long)


@lru_cache(maxsize=256)
def _cells(grammar: Projective, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each factor's cell in a flattened matrix, and [factors, 1]: the last word that it reads."""
    with torch.inference_mode(False):
        _, (heads,), dependents = grammar.describe(plan_for(grammar, device).factors)
        cells = dependents * (grammar.length + 1) + heads
        return cells.to(device), torch.maximum(dependents, heads)[:, None].to(device)


class _Arcs:
    """Moves between the callers' batch-first matrices and the chart's batch-last factors."""

    def __init__(self, scores: Tensor, lengths: Tensor) -> None:
        self.scores, self.lengths = scores.detach(), lengths
        grammar = Projective(scores.shape[1] - 1)
        self.plan = plan_for(grammar, scores.device)
        self.cells, self.reach = _cells(grammar, scores.device)
        share = max(-(-len(scores) // workers(scores.device)), SHORTEST_ROW // 2)
        size = min(batch_capacity(grammar.term_estimate(), scores.device), share)
        self.parts = [slice(start, start + size) for start in range(0, len(scores), size)]

    def factors(self, scores: Tensor, lengths: Tensor) -> Tensor:
        factors = scores.flatten(1).T.contiguous().index_select(0, self.cells)
        if lengths.is_cpu and bool((lengths == scores.shape[1] - 1).all()):
            return factors
        return factors.masked_fill(self.reach > lengths, 0)

    def matrices(self, counts: Tensor) -> Tensor:
        """[batch, cells]. Left flat, since only a 2-D transpose is copied in cache-sized blocks."""
        cells = counts.new_zeros(self.scores.shape[1] ** 2, counts.shape[1])
        return cells.index_copy_(0, self.cells, counts).T

    def totals(self) -> Tensor:
        def of_part(part: slice) -> Tensor:
            return log_totals(self.plan, self._factors_of(part), self.lengths[part])

        return torch.cat(self._each(of_part, self.parts))

    def expectations(self, semiring: Semiring) -> tuple[Tensor, list[Tensor]]:
        """The totals, and each part's [factors, batch] counts."""

        def of_part(part: slice) -> tuple[Tensor, Tensor]:
            return expectations(self.plan, self._factors_of(part), self.lengths[part], semiring)

        totals, counts = zip(*self._each(of_part, self.parts), strict=True)
        return torch.cat(totals), list(counts)

    def laid_out(self, counts: Sequence[Tensor], weights: Tensor | None = None) -> Tensor:
        """The parts' counts in the shape of the scores, each sentence's times its weight."""
        with torch.inference_mode(False):  # the workers are not in the caller's mode
            matrices = self.scores.new_empty(self.scores.shape)

        def fill(job: tuple[slice, Tensor]) -> None:
            part, own = job
            matrices.flatten(1)[part] = self.matrices(
                own if weights is None else own * weights[part]
            )

        self._each(fill, list(zip(self.parts, counts, strict=True)))
        return matrices

    def used(self, semiring: Semiring) -> Tensor:
        return self.laid_out(self.expectations(semiring)[1])

    def plain_marginals(self, scores: Tensor) -> Tensor:
        factors = self.factors(scores, self.lengths)
        return self.matrices(plain_counts(self.plan, factors, self.lengths)).reshape_as(scores)

    def _factors_of(self, part: slice) -> Tensor:
        return self.factors(self.scores[part], self.lengths[part])

    def _each(self, work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
        return list(side_by_side(work, jobs, self.scores.device))


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scores: Tensor, arcs: _Arcs) -> Tensor:
        totals, counts = arcs.expectations(log_sum)
        ctx.arcs = arcs
        ctx.save_for_backward(scores, *counts)
        return totals

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        scores, *counts = ctx.saved_tensors
        if torch.is_grad_enabled():  # create_graph=True
            return ctx.arcs.plain_marginals(scores) * grad[:, None, None], None
        return ctx.arcs.laid_out(counts, grad.contiguous()), None


class _Marginals(torch.autograd.Function):
    """Pays for the plain chart only if someone does differentiate the marginals."""

    @staticmethod
    def forward(ctx: Any, scores: Tensor, arcs: _Arcs) -> Tensor:
        ctx.arcs = arcs
        ctx.save_for_backward(scores)
        return arcs.used(log_sum)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (scores,), again = ctx.saved_tensors, torch.is_grad_enabled()
        with torch.enable_grad():
            posteriors = ctx.arcs.plain_marginals(scores)
        return torch.autograd.grad(posteriors, scores, grad, create_graph=again)[0], None
