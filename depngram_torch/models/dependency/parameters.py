"""The numbers of a counted dependency model."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.counts.interpolated import Estimate, stop_probs, word_probs
from depngram_torch.counts.table import CountTable
from depngram_torch.models.dependency.shapes import forced_stops
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.vocabulary import EOS


def uniform_floor(size: int, excluded: tuple[int, ...], runtime: Runtime) -> Tensor:
    floor = torch.full((size,), 1 / (size - len(excluded)), dtype=runtime.dtype)
    floor[list(excluded)] = 0
    return floor.to(runtime.device)


def over_valences(first: Tensor, later: Tensor) -> Tensor:
    """Two distributions, weighed by how many decisions of each kind a head expects to make."""
    decisions = (1 - first[EOS]) / later[EOS]
    return (first + decisions * later) / (1 + decisions)


@dataclass
class Parameters:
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

    def next_probs(self, history: list[Tensor], outcomes: Tensor, direction: str) -> Tensor:
        """p(outcome | history), where `</s>` is the stop. The arguments broadcast."""
        probs = word_probs(self.table, self.estimate.words, self.floor, history, outcomes)
        if not self.estimate.stops.own:
            return probs
        stops = self.stop_probs(history, direction)
        return torch.where(outcomes == EOS, stops, (1 - stops) * probs)

    def stop_probs(self, history: list[Tensor], direction: str) -> Tensor:
        stops = stop_probs(self.table, self.estimate.stops, history)
        return forced_stops(stops, history[0], direction)
