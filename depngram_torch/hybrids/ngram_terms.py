"""Terms that see only the last words, and the first of them: the word N-gram model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.backoff_queries import BackoffQueries, NgramState


class NgramTermQueries(ABC):
    """An `NgramTerm` for one word at a time, with no tensor call."""

    ngrams: BackoffQueries  # whose `begun` and `empty` are the first states

    @abstractmethod
    def masses(self, state: NgramState) -> list[float]:
        """What each part gives all next words together."""

    @abstractmethod
    def step(self, state: NgramState, word: int) -> tuple[list[float], int, NgramState]:
        """What each part gives `word`, the matched N-gram's length, and the next state."""

    @abstractmethod
    def distribution(self, state: NgramState, scales: Sequence[float]) -> NDArray[np.float64]:
        """[vocabulary]: Σ scale · part, for every next word."""

    @abstractmethod
    def along(self, state: NgramState, words: Sequence[int]) -> NDArray[np.float64]:
        """`NgramTerm.parts` for some words that follow `state`."""


@dataclass(frozen=True)
class NgramTerm(ABC):
    """A distribution over the next word, as a sum of parts that the gate may scale one by one."""

    ngrams: BackoffModel

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of parts."""

    @abstractmethod
    def parts(self, corpus: Corpus) -> Tensor:
        """[2, size, tokens]: what each part gives the token, and its mass: its sum over words."""

    @abstractmethod
    def queries(self) -> NgramTermQueries: ...


class WordNgrams(NgramTerm):
    """Interpolated Kneser-Ney, whose parts are its orders."""

    @property
    def size(self) -> int:
        return self.ngrams.order

    def parts(self, corpus: Corpus) -> Tensor:
        return self.ngrams.by_order(*self.ngrams.histories(corpus))

    def queries(self) -> NgramTermQueries:
        return _WordQueries(self.ngrams)


class _WordQueries(NgramTermQueries):
    def __init__(self, ngrams: BackoffModel) -> None:
        self.ngrams = BackoffQueries(ngrams)

    def masses(self, state: NgramState) -> list[float]:
        weights = self.ngrams.weights(state)
        return [max(weight - less, 0.0) for less, weight in pairwise([0.0, *weights])]

    def step(self, state: NgramState, word: int) -> tuple[list[float], int, NgramState]:
        return self.ngrams.parts(state, word, self.ngrams.weights(state))

    def along(self, state: NgramState, words: Sequence[int]) -> NDArray[np.float64]:
        rows: list[float] = []
        for word in words:
            weights = self.ngrams.weights(state)
            parts, _, state = self.ngrams.parts(state, word, weights)
            rows += parts + weights
        found = np.array(rows).reshape(len(words), 2, -1).transpose(1, 2, 0)
        found[1, 1:] = np.maximum(found[1, 1:] - found[1, :-1], 0)  # from weights to masses
        return found

    def distribution(self, state: NgramState, scales: Sequence[float]) -> NDArray[np.float64]:
        return self.ngrams.mixture(state, scales)
