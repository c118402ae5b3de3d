"""What a model that scores word by word provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Generic, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


class WordScorer(ABC, Generic[T]):
    """A model's side of scoring word by word, in word ids. Its states, of type T, are immutable."""

    state_type: ClassVar[type]
    batched = False  # whether many steps together cost far less than one by one
    order: int
    device: torch.device

    @abstractmethod
    def start(self, bos: bool) -> T:
        """The state after `<s>`, or with no context."""

    @abstractmethod
    def step(self, state: T, word: int) -> tuple[float, int, T]:
        """ln p(word | state), the length of the longest N-gram that matched, and the next state."""

    @abstractmethod
    def next_probs(self, states: Sequence[T]) -> Tensor:
        """[states, vocabulary]: p(word | state), on `device`."""

    def owns(self, state: object) -> bool:
        """Whether `state` is one of this model's, or of a copy of it."""
        return isinstance(state, self.state_type)

    def steps(self, states: Sequence[T], words: Sequence[int]) -> list[tuple[float, int, T]]:
        """`step` for each pair."""
        return list(map(self.step, states, words))

    def total(self, state: T, words: Sequence[int]) -> float:
        """ln p(words | state)."""
        total = 0.0
        for word in words:
            log_prob, _, state = self.step(state, word)
            total += log_prob
        return total
