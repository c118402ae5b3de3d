"""From a projective tree to the decisions of its one derivation."""

from typing import NamedTuple

import torch
from torch import Tensor


class Derivation(NamedTuple):
    """[batch, length + 1]: three positions for each word. Column 0 is the root's, and unused."""

    drawn_by: Tensor  # the top of the stack when the word was drawn
    pushed_on: Tensor  # the word under it, for as long as it is on the stack
    popped_at: Tensor  # the last word read when it left the stack


def derive(heads: Tensor) -> Derivation:
    """`heads` is [batch, length + 1], with 0 in column 0. A padding position is its own head."""
    positions = torch.arange(heads.shape[1], device=heads.device).expand_as(heads)
    first, last = (_span_edge(heads, positions, edge) for edge in ("amin", "amax"))
    # A right dependent is reduced as soon as its span is complete, which uncovers its head.
    uncovered = positions.scatter_reduce(1, last, heads, "amin")
    drawn_by = uncovered.roll(1, 1)
    return Derivation(drawn_by, drawn_by.gather(1, first), heads.where(heads > positions, last))


def _span_edge(heads: Tensor, positions: Tensor, edge: str) -> Tensor:
    """Each word's first or last descendant, by following outermost dependents in doubling steps."""
    outermost = positions.scatter_reduce(1, heads, positions, edge)
    for _ in range(heads.shape[1].bit_length()):
        outermost = outermost.gather(1, outermost)
    return outermost
