"""The sum over all trees with no subtraction (Grassmann, Taksar & Heyman 1985), in log space.

Words are removed one at a time, the last first. An arc to the removed word k goes on to k's heads:

    pivot(k) = Σ_h W[k, h]        W[d, h] += W[d, k] · W[k, h] / pivot(k)        Z = Π_k pivot(k)

For one root word, the arcs to the root count as infinitely small, so only the last pivot has them.
Scores are [batch, dependent, head] in float64, with no padding.
"""

import math

import torch
from torch import Tensor

from depngram_torch.chart.nonprojective.edmonds import best_trees, follow

LOG_ZERO = -1e300  # stands in for -inf, whose gradients would be NaN


def log_partition(arcs: Tensor, multiroot: bool) -> Tensor:
    """[batch]: ln Z, with derivatives of every order."""
    return _eliminate(arcs, multiroot)[0]


def sample(arcs: Tensor, multiroot: bool) -> tuple[Tensor, Tensor]:
    """ln Z, and the heads of a random tree, [batch, size], made by putting the words back.

    Each arc of the tree so far either stays or goes through the new word, by its share of the
    weight. The new word then draws its head among the words that are not below it.
    """
    totals, tables, order = _eliminate(arcs, multiroot)
    heads = torch.zeros_like(order)
    for k in range(2, arcs.shape[1]):
        table, so_far = tables[k], heads[:, :k, None]
        staying = (table.gather(2, so_far) - tables[k - 1].gather(2, so_far))[:, 1:, 0].exp()
        heads[:, 1:k].masked_fill_(torch.rand_like(staying) >= staying, k)
        heads[:, k] = k
        allowed = follow(heads[:, : k + 1])[:, :k] == 0
        if not multiroot:
            allowed[:, 0] = ~allowed[:, 1:].any(1)
        gumbel = -torch.empty_like(table[:, k, :k]).exponential_().log()
        heads[:, k] = (table[:, k, :k] + gumbel).masked_fill_(~allowed, -math.inf).argmax(1)
    return totals, order.gather(1, heads).gather(1, order)


def _eliminate(arcs: Tensor, multiroot: bool) -> tuple[Tensor, dict[int, Tensor], Tensor]:
    """ln Z; the log-weights when k words remain, by k; and the words' order, [batch, size]."""
    order = torch.arange(arcs.shape[1], device=arcs.device).expand(arcs.shape[:2])
    if not multiroot:
        # The best tree's root word changes places with word 1, so as to be removed last. Every
        # other word has a way to it, and so a pivot that is not 0.
        root = (best_trees(arcs.detach(), False)[1][:, 1:] == 0).int().argmax(1, True) + 1
        order = torch.where(order == root, 1, torch.where(order == 1, root, order))
        arcs = arcs.gather(1, order[:, :, None].expand_as(arcs))
        arcs = arcs.gather(2, order[:, None].expand_as(arcs))
    table, tables, pivots = arcs.clamp(min=LOG_ZERO), {}, []
    for k in range(arcs.shape[1] - 1, 0, -1):
        tables[k], own = table, table[:, k, :k]
        pivots.append((own if multiroot or k == 1 else own[:, 1:]).logsumexp(1))
        through = table[:, :k, k, None] + (own - pivots[-1][:, None])[:, None]
        table = torch.stack([table[:, :k, :k], through]).logsumexp(0)
    all_pivots = torch.stack(pivots)
    totals = all_pivots.sum(0).masked_fill(all_pivots.amin(0) < LOG_ZERO / 2, -math.inf)
    return totals, tables, order
