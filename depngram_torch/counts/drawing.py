"""Sampling from an interpolated distribution."""

from collections.abc import Sequence

import torch
from torch import Tensor

from depngram_torch.counts.interpolated import Interpolation
from depngram_torch.counts.table import CountTable


class Drawer:
    """Draws outcomes exactly, with no pass over the vocabulary: a depth first, then its event."""

    def __init__(self, table: CountTable, words: Interpolation, floor: Tensor) -> None:
        self.table, self.backoff = table, words.backoff
        self.floor = floor.double().cumsum(0)
        # below[d][e] is the mass of all events before e, and a context's events are adjacent.
        self.below = [torch.cat([own[-1:], own[:-1]]).double().cumsum(0) for own in words.own]

    def draw(self, history: Sequence[Tensor], chance: Tensor) -> Tensor:
        """`chance` is [2 * depths + 1, draws], uniform in [0, 1)."""
        outcomes = torch.searchsorted(self.floor, chance[-1] * self.floor[-1], right=True)
        for depth, contexts in enumerate(self.table.find_contexts(history)):
            keys, below = self.table.events[depth], self.below[depth]
            if len(keys) == 0:
                continue
            first = torch.searchsorted(keys, contexts * self.table.base)
            end = torch.searchsorted(keys, (contexts + 1) * self.table.base)
            target = torch.lerp(below[first], below[end], chance[2 * depth])
            event = (torch.searchsorted(below, target, right=True) - 1).minimum(end - 1)
            here = (chance[2 * depth + 1] >= self.backoff[depth][contexts]) & (end > first)
            outcomes = torch.where(here, keys[event] % self.table.base, outcomes)
        return outcomes
