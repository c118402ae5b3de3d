"""Distributions that interpolate down a count table's depths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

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
