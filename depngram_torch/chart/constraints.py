"""Given links as penalties, which leave a chart only the trees that keep the most of them.

A negative head is one that is not given. Where some tree keeps all the given links, the others
get -inf. Where none does, as when links cross, each link that is lost costs `LOST_LINK`.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from depngram_torch.chart.packed.eisner import eisner
from depngram_torch.chart.planned.executor import expectations, log_max
from depngram_torch.chart.planned.plan import Plan

LOST_LINK = 1000.0  # nats: more than any model gains by it, and little enough for float32


class Constraint(NamedTuple):
    """ln Σ over the trees that keep the most = the total of (scores + `penalties`) + `refund`."""

    penalties: Tensor  # shaped as the chart's input
    lost: Tensor  # [batch]: the fewest given links that a tree can lose

    @property
    def refund(self) -> Tensor:
        return LOST_LINK * self.lost


def against_given(dependent: Tensor, head: Tensor, given: Tensor, lengths: Tensor) -> Tensor:
    """[factors, batch]: the links that disagree with `given`, which is [positions, batch] heads.

    `dependent` and `head` are each factor's link. One whose dependent is 0 makes no link.
    """
    wanted, word = given.index_select(0, dependent), dependent[:, None]
    return (word > 0) & (word <= lengths) & (wanted >= 0) & (wanted != head[:, None])


def constrain_factors(plan: Plan, factors: Tensor, against: Tensor, lengths: Tensor) -> Constraint:
    """For a plan's [factors, batch] input, of which only its type and its -inf matter."""
    costs = -against.to(factors.dtype)
    best = expectations(plan, costs.masked_fill(factors.isneginf(), -math.inf), lengths, log_max)[0]
    lost = -best.nan_to_num(neginf=0).round()
    return Constraint((LOST_LINK * costs).masked_fill_(against & (lost == 0), -math.inf), lost)


def constrain_arcs(given: Tensor, lengths: Tensor) -> Constraint:
    """For [B, n+1, n+1] arc scores, from [B, n+1] heads whose first column is ignored."""
    heads = torch.arange(given.shape[1], device=given.device)
    against = (given[:, :, None] >= 0) & (given[:, :, None] != heads) & (heads[:, None] > 0)
    costs = -against.float()
    lost = -eisner(costs, lengths, False, "best")[0][:, 0].nan_to_num(neginf=0).round()
    ruled_out = against & (lost == 0)[:, None, None]
    return Constraint((LOST_LINK * costs).masked_fill_(ruled_out, -math.inf), lost)
