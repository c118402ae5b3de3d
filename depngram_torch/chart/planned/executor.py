"""Runs any plan on [factors, batch] log-weights. Expected counts are its gradient.

The chart holds logarithms to base 2: on a CPU `exp2` is twice as fast as `exp`, and ten times as
fast on the very negative numbers that a trained model is full of.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from depngram_torch.chart.planned.plan import Plan
from depngram_torch.runtime import memory

LN2 = math.log(2)

# Takes the gradient of [items, batch] to that of [terms, items, batch]. Good for one call.
Derivative = Callable[[Tensor], Tensor]
# Adds up [terms, items, batch], which it may overwrite, into its second argument.
Reduction = Callable[[Tensor, Tensor], Derivative]


def plain_log(values: Tensor) -> Tensor:
    """`values.log()`. On a CPU, PyTorch's is slow on 0 and near it, where NumPy's is not."""
    if not values.is_cpu or values.requires_grad:
        return values.log()
    with np.errstate(divide="ignore", invalid="ignore"):
        return torch.from_numpy(np.log(values.numpy()))


def log_sum(terms: Tensor, out: Tensor) -> Derivative:
    # A finite shift turns nothing but -inf into weights of 0, with no NaN in either direction.
    shift = torch.amax(terms, 0, out=out).clamp(min=torch.finfo(terms.dtype).min)
    weights = terms.sub_(shift).exp2_()
    total = torch.sum(weights, 0, out=shift).clamp_(min=1)
    out.add_(plain_log(total), alpha=1 / LN2)
    return lambda grad: weights.mul_(torch.div(grad, total, out=total))


def log_max(terms: Tensor, out: Tensor) -> Derivative:
    # One winner even on a tie, where `amax` would share the gradient out.
    best, winner = terms.max(0, keepdim=True)
    out.copy_(best[0])
    shape = terms.shape
    return lambda grad: grad.new_zeros(shape).scatter_(0, winner, grad[None])


# Terms times sentences in one batch. A CPU wants them in its last cache, but also rows long
# enough to pay for each operation's fixed cost; a GPU wants few launches.
CACHE_CELLS, CPU_CELLS, GPU_CELLS = 1 << 23, 1 << 25, 1 << 28
GPU_BYTES_A_CELL = 64  # the chart, its gradient, and a model's work on the factors
SHORTEST_ROW, LONGEST_CPU_ROW = 512, 8192


def batch_capacity(terms: int, device: torch.device, cpu_scale: int = 1) -> int:
    """How many sentences to run at once through a plan with this many terms.

    A `cpu_scale` above 1 suits a caller that keeps little else in the cache.
    """
    if device.type == "cuda":
        # What is free changes from run to run, and so would the rounding.
        repeatable = torch.are_deterministic_algorithms_enabled()
        room = torch.cuda.mem_get_info(device)[1] // 2 if repeatable else memory.available(device)
        return max(1, min(GPU_CELLS, room // GPU_BYTES_A_CELL) // terms)
    wanted = min(max(CACHE_CELLS // terms, SHORTEST_ROW), LONGEST_CPU_ROW)
    return max(1, min(cpu_scale * wanted, CPU_CELLS // terms))


def log_totals(plan: Plan, factors: Tensor, lengths: Tensor) -> Tensor:
    """[batch]: ln of the sum over derivations, differentiable once."""
    if factors.requires_grad and torch.is_grad_enabled():
        totals: Tensor = _LogTotals.apply(factors, plan, lengths)
        return totals
    return _inside(plan, factors, lengths, log_sum) * LN2


def expectations(
    plan: Plan, factors: Tensor, lengths: Tensor, reduction: Reduction = log_sum
) -> tuple[Tensor, Tensor]:
    """The totals, and their gradient: how often each factor is used, [factors, batch].

    Under `log_max` that is the best derivation's score, and 1 for each of its factors.
    An impossible sentence has -inf and no counts.
    """
    with torch.inference_mode(False), torch.enable_grad():
        leaves = (factors.clone() if factors.is_inference() else factors.detach()).requires_grad_()
        totals = _inside(plan, leaves, lengths, reduction)
        # Of a scalar: given a vector to multiply by, autograd first takes a second to import sympy.
        (counts,) = torch.autograd.grad(totals.where(totals.isfinite(), 0).sum(), leaves)
    return totals.detach() * LN2, counts


def hessian_product(
    plan: Plan, factors: Tensor, lengths: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """The totals, and their Hessian times `values`: the gradient of a derivation's mean value.

    The values ride beside the log-weights as further columns, since both add up in a product.
    """
    batch = len(lengths)
    with torch.inference_mode(False), torch.enable_grad():
        leaves = torch.cat([factors, values], 1).detach().requires_grad_()
        totals, means = _inside(plan, leaves, lengths.repeat(2), _log_sum_and_mean).chunk(2)
        (product,) = torch.autograd.grad(means.where(totals.isfinite(), 0).sum(), leaves)
    return totals.detach() * LN2, product[:, :batch]


def _log_sum_and_mean(terms: Tensor, out: Tensor) -> Derivative:
    """The expectation semiring (Li & Eisner 2009), on [..., log-weights | values]."""
    (logs, values), (log_total, mean) = terms.chunk(2, -1), out.chunk(2, -1)
    weights = log_sum(logs, log_total)(torch.ones_like(log_total))
    values = values.nan_to_num_(math.nan, neginf=0)  # the row ZERO
    mean.copy_((weights * values).sum(0))
    deviations = values.sub_(mean).mul_(weights)

    def derivative(grad: Tensor) -> Tensor:
        by_total, by_mean = grad.chunk(2, -1)
        by_logs = (weights * by_total).addcmul_(deviations, by_mean, value=LN2)
        return torch.cat([by_logs, weights * by_mean], -1)

    return derivative


def _inside(plan: Plan, factors: Tensor, lengths: Tensor, reduction: Reduction) -> Tensor:
    """The inside pass: each level's items in turn, and then P(S)."""
    chart = _FillChart.apply(factors, plan, reduction)
    totals: Tensor = _AddTerms.apply(_goal_operands(plan, chart, lengths).sum(0), reduction)
    return totals


def _goal_operands(plan: Plan, chart: Tensor, lengths: Tensor) -> Tensor:
    """[operands, terms, batch]: the last rule, for each sentence's own length."""
    if lengths.is_cpu and bool((lengths == lengths[0]).all()):  # whole rows are much faster
        rows = chart.index_select(0, plan.goals[..., lengths[0]].flatten())
    else:
        rows = chart.gather(0, plan.goals.index_select(2, lengths).flatten(0, 1))
    return rows.unflatten(0, plan.goals.shape[:2])


class _FillChart(torch.autograd.Function):
    """Gather, multiply and add, in place both ways so that autograd never copies the chart.

    The change to base 2 scales the factors and the totals alike, and so not the counts.
    """

    @staticmethod
    def forward(ctx: Any, factors: Tensor, plan: Plan, reduction: Reduction) -> Tensor:
        (count, batch), steps = factors.shape, []
        chart = factors.new_empty(plan.rows, batch)
        torch.mul(factors, 1 / LN2, out=chart[:count])
        chart[count], chart[count + 1] = 0, -math.inf
        with torch.inference_mode():  # spares each small operation the bookkeeping of autograd
            for level in plan.levels:
                # A bag's sum is a product of its rows in log space, made in one pass over memory.
                terms = torch.embedding_bag(chart, level.operands.view(-1), level.offsets)[0]
                if level.terms == 1:
                    chart[level.rows], derivative = terms, None
                else:
                    derivative = reduction(terms.view(level.terms, -1, batch), chart[level.rows])
                if ctx.needs_input_grad[0]:
                    steps.append((level, derivative))
        ctx.count, ctx.steps = count, steps
        return chart

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        with torch.inference_mode():
            while ctx.steps:
                level, derivative = ctx.steps.pop()
                items = grad[level.rows]
                terms = derivative(items).flatten(0, 1) if derivative else items.clone()
                # On a CPU, int32 indices cost `index_add_` time for each row.
                for operand in (level.operands.long() if grad.is_cpu else level.operands).unbind(1):
                    grad.index_add_(0, operand, terms)
        return grad[: ctx.count], None, None


class _AddTerms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, terms: Tensor, reduction: Reduction) -> Tensor:
        totals = terms.new_empty(terms.shape[1:])
        ctx.derivative = reduction(terms.clone(), totals)
        return totals

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return ctx.derivative(grad), None


class _LogTotals(torch.autograd.Function):
    """Differentiates at once, while the chart is in cache, and keeps only the counts."""

    @staticmethod
    def forward(ctx: Any, factors: Tensor, plan: Plan, lengths: Tensor) -> Tensor:
        totals, counts = expectations(plan, factors, lengths)
        ctx.save_for_backward(counts)
        return totals

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        (counts,) = ctx.saved_tensors
        return counts * grad, None, None


def plain_totals(plan: Plan, factors: Tensor, lengths: Tensor) -> Tensor:
    """`log_totals` by plain tensor operations: slow, but with derivatives of every order."""

    def added(terms: Tensor) -> Tensor:
        impossible = terms.isneginf().all(0)  # there `logsumexp` has NaN gradients
        return terms.masked_fill(impossible, 0).logsumexp(0).masked_fill(impossible, -math.inf)

    one = torch.zeros_like(factors[:1])
    chart = torch.cat([factors, one, one - math.inf])
    for level in plan.levels:
        operands = chart.index_select(0, level.operands.view(-1))
        terms = operands.view(level.terms, -1, level.operands.shape[1], len(lengths)).sum(2)
        chart = torch.cat([chart, added(terms)])
    return added(_goal_operands(plan, chart, lengths).sum(0))
