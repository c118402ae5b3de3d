"""Distributions that interpolate down a count table's depths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.chart.planned.projective import forbidden, forced_stops
from depngram_torch.corpus.vocabulary import EOS
from depngram_torch.counts.table import CountTable, listed, numbered
from depngram_torch.runtime.indexing import take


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

    def probs(
        self, floor: Tensor, shorter: Sequence[Tensor] = (), contexts: Sequence[Tensor] = ()
    ) -> Tensor:
        """p at the last depth, from the entries that `at` gave.

        Their shapes broadcast; or else, at each depth, `shorter` gives each event's row in the
        depth below, and `contexts` its row in `backoff`.
        """
        probs = floor
        for depth in range(len(shorter or self.own)):
            if shorter:
                probs = take(probs, shorter[depth])
            if depth < len(self.own):  # a lower order's estimate stops short
                backoff = self.backoff[depth]
                backoff = take(backoff, contexts[depth]) if contexts else backoff
                probs = torch.addcmul(self.own[depth], backoff, probs)
        return probs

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

    def at(self, events: Sequence[Tensor], contexts: Sequence[Tensor]) -> "Estimate":
        return Estimate(self.words.at(events, contexts), self.stops.at(contexts, contexts))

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


def over_valences(first: Tensor, later: Tensor) -> Tensor:
    """Two distributions, weighed by how many decisions of each kind a head expects to make."""
    decisions = (1 - first[EOS]) / later[EOS]
    return (first + decisions * later) / (1 + decisions)


@dataclass
class Parameters:
    """The numbers of a counted dependency model."""

    table: CountTable
    estimate: Estimate
    floor: Tensor  # [vocabulary]: the distribution below depth 0
    weights: Tensor  # what was tuned on dev; `estimate` already includes it

    def tensors(self) -> dict[str, Tensor]:
        numbers = {"floor": self.floor, "weights": self.weights}
        return self.table.tensors("table.") | self.estimate.tensors() | numbers

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "Parameters":
        table = CountTable.from_tensors(tensors, "table.")
        return cls(table, Estimate.from_tensors(tensors), tensors["floor"], tensors["weights"])

    def count(self) -> int:
        stops = self.table.contexts if self.estimate.stops.own else []
        return sum(len(keys) for keys in (*self.table.events, *stops))

    def word_probs(self, history: Sequence[Tensor], outcomes: Tensor) -> Tensor:
        """p(outcome | history, no stop). The arguments broadcast."""
        contexts = self.table.find_contexts(history)
        events = [self.table.find_events(d, found, outcomes) for d, found in enumerate(contexts)]
        return self.estimate.words.at(events, contexts).probs(take(self.floor, outcomes))

    def stop_probs(self, history: Sequence[Tensor]) -> Tensor:
        contexts = self.table.find_contexts(history)
        stops = self.estimate.stops.at(contexts, contexts)
        return stops.probs(self.floor.new_tensor(EVEN_STOP)).clamp(max=SUREST_STOP)

    def next_probs(self, history: Sequence[Tensor], outcomes: Tensor, direction: str) -> Tensor:
        """p(outcome | history), where `</s>` is the stop and the history starts with a side."""
        probs = self.word_probs(history, outcomes)
        if not self.estimate.stops.own:  # the stop is one of the words
            return torch.where(forbidden(history[0], direction), outcomes == EOS, probs)
        stops = forced_stops(self.stop_probs(history), history[0], direction)
        return torch.where(outcomes == EOS, stops, (1 - stops) * probs)
