"""A plan run with plain tensor operations: slow, but with derivatives of every order.

The executor is tested against it, and falls back on it for second derivatives.
"""

import math

import torch
from torch import Tensor

from depngram_torch.chart.plan import Plan


def log_totals(plan: Plan, factors: Tensor, lengths: Tensor) -> Tensor:
    one = torch.zeros_like(factors[:1])
    chart = torch.cat([factors, one, one - math.inf])
    for level in plan.levels:
        operands = chart.index_select(0, level.operands.view(-1))
        terms = operands.view(level.terms, -1, level.operands.shape[1], len(lengths)).sum(2)
        chart = torch.cat([chart, _log_sum(terms)])
    goals = plan.goals.index_select(2, lengths)
    return _log_sum(chart.gather(0, goals.flatten(0, 1)).view(goals.shape).sum(0))


def counts(plan: Plan, factors: Tensor, lengths: Tensor) -> Tensor:
    """The gradient of the totals, itself differentiable."""
    totals = log_totals(plan, factors, lengths)
    return torch.autograd.grad(totals, factors, torch.ones_like(totals), create_graph=True)[0]


def _log_sum(terms: Tensor) -> Tensor:
    # `logsumexp` over nothing but -inf has NaN gradients.
    impossible = terms.isneginf().all(0)
    return terms.masked_fill(impossible, 0).logsumexp(0).masked_fill(impossible, -math.inf)
