"""Distributions that interpolate down a count table's depths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.counts.keys import take
from depngram_torch.counts.table import CountTable, listed, numbered


@dataclass
class Interpolation:
    """p_d = own[d][event] + backoff[d][context] * p_(d-1), from a floor below depth 0.

    Each tensor ends with the entry for what the table lacks: own 0 and backoff 1.
    """

    own: list[Tensor]
    backoff: list[Tensor]

    def at(self, events: Sequence[Tensor], contexts: Sequence[Tensor]) -> "Interpolation":
        """The entries for these numbers, one tensor of them for each depth."""
        return Interpolation(
            [take(own, found) for own, found in zip(self.own, events, strict=False)],
            [take(weight, found) for weight, found in zip(self.backoff, contexts, strict=False)],
        )

    def climb(self, floor: Tensor | float) -> Tensor:
        """p at the top, where `at` was given shapes that broadcast."""
        probability = self.own[0] + self.backoff[0] * floor
        for own, backoff in zip(self.own[1:], self.backoff[1:], strict=True):
            probability = own + backoff * probability
        return probability

    def tensors(self, prefix: str) -> dict[str, Tensor]:
        return numbered(f"{prefix}own", self.own) | numbered(f"{prefix}backoff", self.backoff)

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], prefix: str) -> "Interpolation":
        return cls(listed(f"{prefix}own", tensors), listed(f"{prefix}backoff", tensors))


@dataclass
class Estimate:
    """What a head generates: a word, and in some models first a yes or no to stopping."""

    words: Interpolation
    stops: Interpolation  # its events are the contexts; empty where the stop is one of the words

    def tensors(self, prefix: str = "") -> dict[str, Tensor]:
        return self.words.tensors(f"{prefix}words.") | self.stops.tensors(f"{prefix}stops.")

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], prefix: str = "") -> "Estimate":
        return cls(
            Interpolation.from_tensors(tensors, f"{prefix}words."),
            Interpolation.from_tensors(tensors, f"{prefix}stops."),
        )


EVEN_STOP = 0.5  # the floor under the stops
SUREST_STOP = 1 - 1e-6  # leaves room to go on, even in float32


def word_probs(
    table: CountTable,
    words: Interpolation,
    floor: Tensor,
    history: Sequence[Tensor],
    outcomes: Tensor,
) -> Tensor:
    contexts = table.find_contexts(history)
    events = [table.find_events(depth, found, outcomes) for depth, found in enumerate(contexts)]
    return words.at(events, contexts).climb(take(floor, outcomes))


def stop_probs(table: CountTable, stops: Interpolation, history: Sequence[Tensor]) -> Tensor:
    contexts = table.find_contexts(history)
    return stops.at(contexts, contexts).climb(EVEN_STOP).clamp(max=SUREST_STOP)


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
