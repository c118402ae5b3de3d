"""The one sparse table behind every counted model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.counts.keys import find


@dataclass
class CountTable:
    """Numbers the contexts and events that were seen; the values live in tensors beside it.

    A history is a list of words or sides, the nearest first. The first d are its context at
    depth d, so backing off drops the furthest. An event is a context and an outcome.

        context key = (number of the context one shorter) * base + element
        event key   = (number of the context) * base + outcome

    Numbering depth by depth keeps keys small at any order. What is absent gets the number one
    past the last, and so does all that extends it: see `keys.with_missing`.
    """

    base: int  # above every element and outcome
    contexts: list[Tensor]  # sorted keys for each depth; depth 0 has the empty context alone
    events: list[Tensor]

    @classmethod
    def empty(cls, base: int, device: torch.device) -> "CountTable":
        root = torch.zeros(1, dtype=torch.long, device=device)
        return cls(base, [root], [root[:0]])

    @property
    def depth(self) -> int:
        return len(self.contexts) - 1

    def key(self, context: Tensor, element: Tensor) -> Tensor:
        return torch.add(element, context.long(), alpha=self.base)

    def find_contexts(self, history: Sequence[Tensor]) -> list[Tensor]:
        """The context's number at each depth from 0; depth 0 is a scalar, which broadcasts."""
        found = [self.contexts[0].new_zeros(())]
        for keys, elements in zip(self.contexts[1:], history, strict=False):
            found.append(find(keys, self.key(found[-1], elements).masked_fill_(elements < 0, -1)))
        return found

    def find_events(self, depth: int, contexts: Tensor, outcomes: Tensor) -> Tensor:
        return find(self.events[depth], self.key(contexts, outcomes))

    def event_contexts(self, depth: int) -> Tensor:
        return self.events[depth] // self.base

    def event_outcomes(self, depth: int) -> Tensor:
        return self.events[depth] % self.base

    def shorter_events(self, depth: int) -> Tensor:
        """For each event, the one at `depth - 1` that it backs off to."""
        shorter = (self.contexts[depth] // self.base)[self.event_contexts(depth)]
        return self.find_events(depth - 1, shorter, self.event_outcomes(depth))

    def tensors(self, prefix: str) -> dict[str, Tensor]:
        return {
            f"{prefix}base": torch.tensor(self.base),
            **numbered(f"{prefix}contexts", self.contexts),
            **numbered(f"{prefix}events", self.events),
        }

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], prefix: str) -> "CountTable":
        return cls(
            int(tensors[f"{prefix}base"]),
            listed(f"{prefix}contexts", tensors),
            listed(f"{prefix}events", tensors),
        )


def numbered(name: str, values: Sequence[Tensor]) -> dict[str, Tensor]:
    """A list of tensors under the flat names that safetensors needs."""
    return {f"{name}.{index}": value for index, value in enumerate(values)}


def listed(name: str, tensors: Mapping[str, Tensor]) -> list[Tensor]:
    """The inverse of `numbered`."""
    values: list[Tensor] = []
    while f"{name}.{len(values)}" in tensors:
        values.append(tensors[f"{name}.{len(values)}"])
    return values
