"""The algorithms over trees by name, and their results joined to autograd and `torch.compile`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from depngram_torch.chart.nonprojective import matrix_tree
from depngram_torch.chart.packed.eisner import eisner
from depngram_torch.chart.planned.dense import DenseChart
from depngram_torch.chart.planned.projective import Projective
from depngram_torch.chart.planned.siblings import Siblings
from depngram_torch.chart.results import Wanted, empty_results


class Algorithm(NamedTuple):
    """Both functions take scores, lengths and `multiroot` first."""

    run: Callable[..., tuple[Tensor, Tensor]]  # then wanted, k and values: see `results.py`
    plain_totals: Callable[[Tensor, Tensor, bool], Tensor]  # slow, with every derivative


NGRAMS = DenseChart(lambda length, order, multiroot: Projective(length, order, multiroot=multiroot))
SIBLINGS = DenseChart(lambda length, _, multiroot: Siblings(length, multiroot))

ALGORITHMS = {
    "eisner": Algorithm(eisner, NGRAMS.plain_totals),
    "matrix_tree": Algorithm(matrix_tree.run, matrix_tree.plain_totals),
    "ngrams": Algorithm(NGRAMS.run, NGRAMS.plain_totals),
    "siblings": Algorithm(SIBLINGS.run, SIBLINGS.plain_totals),
}


class Trees(NamedTuple):
    """Which trees to sum over, and by which of `ALGORITHMS`."""

    algorithm: str
    lengths: Tensor
    multiroot: bool

    def run(
        self, scores: Tensor, wanted: Wanted, k: int = 1, values: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        # The matrix tree branches on values, which a tensor on the meta device lacks too.
        opaque = torch.compiler.is_compiling() or (
            scores.is_meta and self.algorithm == "matrix_tree"
        )
        run = torch.ops.depngram.trees if opaque else _run
        values = None if values is None else values.detach()
        return run(scores.detach(), self.algorithm, self.lengths, self.multiroot, wanted, k, values)

    def log_partition(self, scores: Tensor) -> Tensor:
        """[batch]: ln Z, differentiable."""
        if tracked(scores):
            return LogPartition.apply(scores, *self, *self.run(scores, "marginals"))
        return self.run(scores, "totals")[0]


def _run(
    scores: Tensor,
    algorithm: str,
    lengths: Tensor,
    multiroot: bool,
    wanted: str,
    k: int,
    values: Tensor | None,
) -> tuple[Tensor, Tensor]:
    if not len(scores):
        return empty_results(scores, wanted, k)
    return ALGORITHMS[algorithm].run(scores, lengths, multiroot, wanted, k, values)


# To `torch.compile` an algorithm is one operator: its steps depend on the lengths' values.
torch.library.define(
    "depngram::trees",
    "(Tensor scores, str algorithm, Tensor lengths, bool multiroot, str wanted, SymInt k,"
    " Tensor? values) -> (Tensor, Tensor)",
    tags=(torch.Tag.nondeterministic_seeded,),
)
torch.library.impl("depngram::trees", "default", _run)
torch.library.register_fake(
    "depngram::trees",
    lambda scores, algorithm, lengths, multiroot, wanted, k, values: empty_results(
        scores, wanted, k
    ),
)


def tracked(scores: Tensor) -> bool:
    """Whether a result must carry a derivative by `scores`."""
    if unpack_dual(scores).tangent is not None:
        raise NotImplementedError(
            "the chart has no forward-mode derivative; use backward() or torch.autograd.grad"
        )
    return scores.requires_grad and torch.is_grad_enabled()


def sum_by_word(values: Tensor) -> Tensor:
    """[batch, dependent, 1, ...]: the sum over each word's scores."""
    return values.sum(tuple(range(2, values.dim())), True)


# The chart is differentiated at once, while it is in cache, and only the results are kept. These
# three join them to the caller's graph. Each one's derivative is the next.


class LogPartition(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        scores: Tensor,
        algorithm: str,
        lengths: Tensor,
        multiroot: bool,
        totals: Tensor,
        posteriors: Tensor,
    ) -> Tensor:
        ctx.algorithm, ctx.lengths, ctx.multiroot = algorithm, lengths, multiroot
        ctx.save_for_backward(scores, posteriors)
        return totals.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        scores, posteriors = ctx.saved_tensors
        if torch.is_grad_enabled():  # create_graph=True
            posteriors = Marginals.apply(scores, *_trees(ctx), posteriors)
        return posteriors * grad.view(-1, *[1] * (scores.dim() - 1)), *[None] * 5


class Marginals(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        scores: Tensor,
        algorithm: str,
        lengths: Tensor,
        multiroot: bool,
        posteriors: Tensor,
    ) -> Tensor:
        ctx.algorithm, ctx.lengths, ctx.multiroot = algorithm, lengths, multiroot
        ctx.save_for_backward(scores, posteriors)
        return posteriors.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        scores, posteriors = ctx.saved_tensors
        # The Hessian is the arcs' covariance: blind to an arc that no tree has, whose gradient may
        # be anything, and to a shift of all one word's arcs, which would only cost precision.
        grad = grad.where(posteriors != 0, 0)
        grad = grad - sum_by_word(grad * posteriors).detach()
        if torch.is_grad_enabled():
            return _HessianProduct.apply(scores, *_trees(ctx), grad), *[None] * 4
        return _trees(ctx).run(scores, "hessian", values=grad)[1], *[None] * 4


class _HessianProduct(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, scores: Tensor, algorithm: str, lengths: Tensor, multiroot: bool, values: Tensor
    ) -> Tensor:
        ctx.algorithm, ctx.lengths, ctx.multiroot = algorithm, lengths, multiroot
        ctx.save_for_backward(scores, values)
        return _trees(ctx).run(scores, "hessian", values=values)[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            # Views, so that the gradient stops here even if the values came from the scores.
            scores, values = (t.view_as(t).requires_grad_() for t in ctx.saved_tensors)
            totals = ALGORITHMS[ctx.algorithm].plain_totals(scores, ctx.lengths, ctx.multiroot)
            (first,) = torch.autograd.grad(
                totals, scores, torch.ones_like(totals), create_graph=True
            )
            (second,) = torch.autograd.grad(first, scores, values, create_graph=True)
        by_scores, by_values = torch.autograd.grad(
            second, (scores, values), grad, create_graph=again
        )
        return by_scores, None, None, None, by_values


def _trees(ctx: Any) -> Trees:
    return Trees(ctx.algorithm, ctx.lengths, ctx.multiroot)
