"""Eisner's chart over arc scores, laid out as in supar.

`scores[b, dependent, head]` is [B, n+1, n+1] with the root at 0, and `lengths[b]` counts words.
Trees are projective with one root word. -inf forbids an arc; padding may hold anything.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from depngram_torch.chart import reference
from depngram_torch.chart.executor import SHORTEST_ROW, batch_capacity, expectations, log_totals
from depngram_torch.chart.plan import plan_for
from depngram_torch.chart.projective import Projective
from depngram_torch.chart.semirings import Semiring, log_max, log_sum
from depngram_torch.runtime.threads import side_by_side, workers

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
    return arcs.expectations(log_sum)[1]


def best_heads(scores: Tensor, lengths: Lengths) -> Tensor:
    """[B, n+1]: the best tree's heads. 0 at the root, in the padding, and if there is no tree."""
    return _Arcs(*_checked(scores, lengths)).expectations(log_max)[1].argmax(2)


def _checked(scores: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
    lengths = torch.as_tensor(lengths)
    if scores.dim() != 3 or not 2 <= scores.shape[1] == scores.shape[2]:
        raise ValueError(f"scores must be [B, n+1, n+1] with n >= 1, not {list(scores.shape)}")
    if lengths.shape != scores.shape[:1]:
        raise ValueError(f"lengths must be [{len(scores)}], not {list(lengths.shape)}")
    words = scores.shape[1] - 1
    if lengths.is_cpu and bool(((lengths < 0) | (lengths > words)).any()):  # a GPU would stall
        raise ValueError(f"lengths count words without the root, so must be at most {words}")
    precise = scores if scores.dtype == torch.float64 else scores.float()
    return precise, lengths.to(scores.device, torch.long)


class _Arcs:
    """Moves between the callers' batch-first matrices and the chart's batch-last factors."""

    def __init__(self, scores: Tensor, lengths: Tensor) -> None:
        self.scores, self.lengths = scores.detach(), lengths
        grammar = Projective(scores.shape[1] - 1)
        self.plan = plan_for(grammar, scores.device)
        _, (heads,), dependents = grammar.describe(self.plan.factors)
        self.cells = (dependents * scores.shape[1] + heads).to(scores.device)
        self.reach = torch.maximum(dependents, heads)[:, None].to(scores.device)
        self.capacity = batch_capacity(grammar.term_estimate(), scores.device)

    def factors(self, scores: Tensor, lengths: Tensor) -> Tensor:
        factors = scores.flatten(1).T.contiguous().index_select(0, self.cells)
        if lengths.is_cpu and bool((lengths == scores.shape[1] - 1).all()):
            return factors
        return factors.masked_fill(self.reach > lengths, 0)

    def matrices(self, counts: Tensor) -> Tensor:
        size = self.scores.shape[1]
        cells = counts.new_zeros(size * size, counts.shape[1]).index_copy_(0, self.cells, counts)
        return cells.T.unflatten(1, (size, size))

    def totals(self) -> Tensor:
        totals = self.scores.new_empty(len(self.scores))

        def fill(part: slice, factors: Tensor) -> None:
            totals[part] = log_totals(self.plan, factors, self.lengths[part])

        self._in_parts(fill)
        return totals

    def expectations(self, semiring: Semiring) -> tuple[Tensor, Tensor]:
        totals = self.scores.new_empty(len(self.scores))
        used = self.scores.new_empty(self.scores.shape)

        def fill(part: slice, factors: Tensor) -> None:
            totals[part], counts = expectations(self.plan, factors, self.lengths[part], semiring)
            used[part] = self.matrices(counts)

        self._in_parts(fill)
        return totals, used

    def plain_marginals(self, scores: Tensor) -> Tensor:
        factors = self.factors(scores, self.lengths)
        return self.matrices(reference.counts(self.plan, factors, self.lengths))

    def _in_parts(self, fill: Callable[[slice, Tensor], None]) -> None:
        count, device = len(self.scores), self.scores.device
        share = max(-(-count // workers(device)), SHORTEST_ROW // 4)
        size = min(self.capacity, share)
        inference = torch.is_inference_mode_enabled()

        def run(start: int) -> None:
            part = slice(start, start + size)
            with torch.inference_mode(inference), torch.no_grad():
                fill(part, self.factors(self.scores[part], self.lengths[part]))

        list(side_by_side(run, range(0, count, size), device))


class _LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scores: Tensor, arcs: _Arcs) -> Tensor:
        totals, posteriors = arcs.expectations(log_sum)
        ctx.arcs = arcs
        ctx.save_for_backward(scores, posteriors)
        return totals

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        scores, posteriors = ctx.saved_tensors
        if torch.is_grad_enabled():  # create_graph=True
            posteriors = ctx.arcs.plain_marginals(scores)
        return posteriors * grad[:, None, None], None


class _Marginals(torch.autograd.Function):
    """Pays for the plain chart only if someone does differentiate the marginals."""

    @staticmethod
    def forward(ctx: Any, scores: Tensor, arcs: _Arcs) -> Tensor:
        ctx.arcs = arcs
        ctx.save_for_backward(scores)
        return arcs.expectations(log_sum)[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (scores,), again = ctx.saved_tensors, torch.is_grad_enabled()
        with torch.enable_grad():
            posteriors = ctx.arcs.plain_marginals(scores)
        return torch.autograd.grad(posteriors, scores, grad, create_graph=again)[0], None
