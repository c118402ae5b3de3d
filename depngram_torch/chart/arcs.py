"""The partition function, the marginals and the best tree, from arc scores laid out as in supar.

`scores[b, dependent, head]` is [B, n+1, n+1] with the root at 0, and `lengths[b]` counts words.
Trees are projective with one root word. -inf forbids an arc; padding may hold anything.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.nn.functional import pad

from depngram_torch.chart.packed.eisner import eisner
from depngram_torch.chart.planned.executor import log_totals
from depngram_torch.chart.planned.plan import plan_for
from depngram_torch.chart.planned.projective import Projective

Lengths = Tensor | Sequence[int]


def log_partition(scores: Tensor, lengths: Lengths) -> Tensor:
    """The log of the sum, over each sentence's trees, of exp(the tree's score).

    Args:
        scores: [B, n+1, n+1], by sentence, dependent and head. The root is position 0.
        lengths: [B], each sentence's number of words.

    Returns:
        [B], differentiable. -inf for a sentence that has no tree, or no word.

    >>> log_partition(torch.zeros(2, 4, 4), [3, 2]).exp().round()  # counts the trees
    tensor([7., 2.])
    """
    scores, lengths = checked(scores, lengths)
    if tracked(scores):
        totals = LogPartition.apply(
            scores, lengths, False, *eisner(scores, lengths, False, "marginals")
        )
    else:
        totals, _ = eisner(scores, lengths, False, "totals")
    return totals.masked_fill((lengths == 0).to(scores.device), -math.inf)


def marginals(scores: Tensor, lengths: Lengths) -> Tensor:
    """Each arc's posterior probability, which is the gradient of `log_partition`.

    Args:
        scores: [B, n+1, n+1], by sentence, dependent and head. The root is position 0.
        lengths: [B], each sentence's number of words.

    Returns:
        [B, n+1, n+1], differentiable. 0 in the padding, and for a sentence that has no tree.

    >>> marginals(torch.zeros(1, 3, 3), [2])[0, 1]  # the head of word 1
    tensor([0.5000, 0.0000, 0.5000])
    """
    scores, lengths = checked(scores, lengths)
    _, posteriors = eisner(scores, lengths, False, "marginals")
    return Marginals.apply(scores, lengths, False, posteriors) if tracked(scores) else posteriors


def best_heads(scores: Tensor, lengths: Lengths) -> Tensor:
    """The tree with the highest score.

    Args:
        scores: [B, n+1, n+1], by sentence, dependent and head. The root is position 0.
        lengths: [B], each sentence's number of words.

    Returns:
        [B, n+1], each word's head. 0 at the root, in the padding, and if there is no tree.

    >>> scores = torch.zeros(1, 3, 3)
    >>> scores[0, 1, 2] = 1  # for word 1 under word 2
    >>> best_heads(scores, [2])
    tensor([[0, 2, 0]])
    """
    return eisner(*checked(scores, lengths), False, "best")[1].squeeze(2)


def checked(scores: Tensor, lengths: Lengths) -> tuple[Tensor, Tensor]:
    """The scores in at least single precision, and a copy of the lengths, on their own device."""
    # A backward pass reads the lengths again, when the caller may have reused their tensor.
    lengths = torch.as_tensor(lengths).to(torch.long, copy=True)
    if scores.dim() != 3 or not 2 <= scores.shape[1] == scores.shape[2]:
        raise ValueError(f"scores must be [B, n+1, n+1] with n >= 1, not {list(scores.shape)}")
    if lengths.shape != scores.shape[:1]:
        raise ValueError(f"lengths must be [{len(scores)}], not {list(lengths.shape)}")
    return scores if scores.dtype == torch.float64 else scores.float(), lengths


def tracked(scores: Tensor) -> bool:
    """Whether a result must carry a derivative by `scores`."""
    if unpack_dual(scores).tangent is not None:
        raise NotImplementedError(
            "the chart has no forward-mode derivative; use backward() or torch.autograd.grad"
        )
    return scores.requires_grad and torch.is_grad_enabled()


# The chart is differentiated at once, while it is in cache, and only the results are kept. These
# three join them to the caller's graph. Each one's derivative is the next.


class LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        scores: Tensor,
        lengths: Tensor,
        multiroot: bool,
        totals: Tensor,
        posteriors: Tensor,
    ) -> Tensor:
        ctx.multiroot, ctx.lengths = multiroot, lengths
        ctx.save_for_backward(scores, posteriors)
        return totals.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        scores, posteriors = ctx.saved_tensors
        if torch.is_grad_enabled():  # create_graph=True
            posteriors = Marginals.apply(scores, ctx.lengths, ctx.multiroot, posteriors)
        return posteriors * grad[:, None, None], None, None, None, None


class Marginals(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, scores: Tensor, lengths: Tensor, multiroot: bool, posteriors: Tensor
    ) -> Tensor:
        ctx.multiroot, ctx.lengths = multiroot, lengths
        ctx.save_for_backward(scores, posteriors)
        return posteriors.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        scores, posteriors = ctx.saved_tensors
        # The Hessian is the arcs' covariance: blind to an arc that no tree has, whose gradient may
        # be anything, and to a shift of all one word's arcs, which would only cost precision.
        grad = grad.where(posteriors != 0, 0)
        grad = grad - (grad * posteriors).sum(2, True).detach()
        if torch.is_grad_enabled():
            return _HessianProduct.apply(scores, ctx.lengths, ctx.multiroot, grad), None, None, None
        return (
            eisner(scores, ctx.lengths, ctx.multiroot, "hessian", values=grad)[1],
            None,
            None,
            None,
        )


class _HessianProduct(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, scores: Tensor, lengths: Tensor, multiroot: bool, values: Tensor
    ) -> Tensor:
        ctx.multiroot, ctx.lengths = multiroot, lengths
        ctx.save_for_backward(scores, values)
        return eisner(scores, lengths, multiroot, "hessian", values=values)[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views, so that the gradient stops here even if the values came from the scores.
            scores, values = (t.view_as(t).requires_grad_() for t in ctx.saved_tensors)
            totals = _planned_totals(scores, ctx.lengths.to(scores.device), ctx.multiroot)
            (first,) = torch.autograd.grad(
                totals, scores, torch.ones_like(totals), create_graph=True
            )
            (second,) = torch.autograd.grad(first, scores, values, create_graph=True)
        by_scores, by_values = torch.autograd.grad(
            second, (scores, values), grad, create_graph=again
        )
        return by_scores, None, None, by_values


def _planned_totals(scores: Tensor, lengths: Tensor, multiroot: bool) -> Tensor:
    """ln Z on the general executor, which is slower but has derivatives of every order."""
    if multiroot:  # the root becomes the first word, and the only one that a new root may take
        scores, lengths = pad(scores[:, 1:], (1, 0, 2, 0), value=-math.inf), lengths + 1
        scores[:, 1, 0] = 0
    grammar = Projective(scores.shape[1] - 1)
    plan = plan_for(grammar, scores.device)
    _, (heads,), dependents = grammar.describe(plan.factors.to(scores.device))
    padding = torch.maximum(dependents, heads)[:, None] > lengths
    return log_totals(plan, scores[:, dependents, heads].T.masked_fill(padding, 0), lengths)
