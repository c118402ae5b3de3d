"""The hybrids word by word: a state is the column of the right-edge chart at the last word.

`edge(m)` is the probability of the first m words, so word m has p = edge(m) / edge(m-1). Dividing
the chart's rules by `edge` leaves probabilities, which need no logarithms:

    parent(h | k) = P(word k took head h | the first k words)
    reach(m)      = 1
    reach(h)      = Σ_k reach(k) · stop(k, m+1) · parent(h | k)    all words after h have stopped
    head(h)       = reach(h) · (1 - stop(h, m+1))                  h takes word m + 1
    p(word)       = Σ_h head(h) · p(word | h)

A head outside the window has stopped for certain, as have its ancestors: its share goes to `<s>`.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from operator import mul
from typing import Any

from torch import Tensor

from depngram_torch.counts.backoff import LN10, LOG10_ZERO, BackoffModel
from depngram_torch.counts.backoff_queries import BackoffQueries, NgramState
from depngram_torch.models.word_by_word import WordScorer
from depngram_torch.text.vocabulary import BOS, UNK


class Column:
    """A prefix. It shares all but its last word with the column before it, and never changes.

    What only the next word needs is worked out when a word first follows, since a beam search
    drops most states before then.
    """

    __slots__ = (
        "head_probs", "memo", "ngram", "parents", "position", "previous", "root", "weights", "word",
    )  # fmt: skip

    def __init__(
        self, word: int, ngram: NgramState, previous: "Column | None", parents: Sequence[float]
    ) -> None:
        self.word = word  # at position 0 `<s>`, or `<unk>` where there is no context
        self.ngram = ngram
        self.previous = previous
        self.root: Column | None = previous and (previous.root or previous)
        self.position: int = previous.position + 1 if previous else 0
        self.parents = parents  # parent(h | this word), over the heads of `previous`
        self.weights: list[float] = []  # `BackoffQueries.weights`
        self.head_probs: list[float] = []  # head(h), over this column's heads
        self.memo: Any = None  # whatever the model's `prepare` keeps

    @property
    def masses(self) -> list[float]:
        """What each order of the N-gram model adds to all next words together."""
        below = [0.0, *self.weights]
        return [max(weight - less, 0.0) for weight, less in zip(self.weights, below, strict=False)]

    def prefix(self) -> list[int]:
        """The word ids, from position 0."""
        words, column = [self.word], self
        while column.previous:
            column = column.previous
            words.append(column.word)
        return words[::-1]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Column) and self.prefix() == other.prefix())

    def __hash__(self) -> int:
        return hash((self.position, self.ngram.words))

    def __deepcopy__(self, memo: object) -> "Column":
        return self


class ColumnScorer(WordScorer[Column]):
    """The chart's side of a hybrid. A subclass gives the stops, and p(word | head)."""

    state_type = Column

    def __init__(self, ngrams: BackoffModel, window: int | None) -> None:
        self.ngrams = BackoffQueries(ngrams)
        self.order, self.device, self.window = ngrams.order, ngrams.device, window
        self._begun = Column(BOS, self.ngrams.begun, None, ())
        self._empty = Column(UNK, self.ngrams.empty, None, ())

    @abstractmethod
    def prepare(self, columns: Sequence[Column]) -> list[list[float]]:
        """Set each column's `memo`, and return stop(h, next word) for each of its `heads`.

        Earlier columns have their `memo` already. The stop of `<s>` is not read.
        """

    @abstractmethod
    def word_probs(
        self, columns: Sequence[Column], words: Sequence[int], parts: Sequence[list[float]]
    ) -> list[list[float]]:
        """p(word | h) for each of a column's `heads`. `parts` are the N-gram orders' for it."""

    @abstractmethod
    def mixed_probs(self, columns: Sequence[Column]) -> Tensor:
        """[columns, vocabulary]: Σ_h head_probs[h] · p(word | h). See `BackoffQueries.mixture`."""

    def heads(self, column: Column) -> list[Column]:
        """The columns whose word may head the next one: `<s>`, then the rest in reading order."""
        heads = []
        while column.previous and len(heads) != self.window:
            heads.append(column)
            column = column.previous
        heads.append(column.root or column)
        return heads[::-1]

    def start(self, bos: bool) -> Column:
        return self._begun if bos else self._empty

    def step(self, state: Column, word: int) -> tuple[float, int, Column]:
        return self.steps([state], [word])[0]

    def steps(
        self, states: Sequence[Column], words: Sequence[int]
    ) -> list[tuple[float, int, Column]]:
        self._complete(states)
        pairs = list(zip(states, words, strict=True))
        parts = [self.ngrams.parts(column.ngram, column.weights, word) for column, word in pairs]
        steps = []
        for (column, word), probs in zip(pairs, self.word_probs(states, words, parts), strict=True):
            if word == BOS:
                steps.append((LOG10_ZERO * LN10, 1, self._begun))
                continue
            joint = list(map(mul, column.head_probs, probs))
            total = sum(joint)
            parents = [share / total for share in joint] if total else column.head_probs
            _, length, ngram = self.ngrams.step(column.ngram, word)
            log_prob = math.log(total) if total else -math.inf
            steps.append((log_prob, length, Column(word, ngram, column, parents)))
        return steps

    def next_probs(self, states: Sequence[Column]) -> Tensor:
        self._complete(states)
        return self.mixed_probs(states).to(self.device)

    def _complete(self, columns: Sequence[Column]) -> None:
        fresh = list({id(column): column for column in columns if not column.head_probs}.values())
        if not fresh:
            return
        for column in fresh:
            column.weights = self.ngrams.weights(column.ngram)
        for column, stops in zip(fresh, self.prepare(fresh), strict=True):
            column.head_probs = _head_probs(self.heads(column), stops)


def _head_probs(heads: list[Column], stops: list[float]) -> list[float]:
    """head(h), from the last word back to `<s>`."""
    reach = [0.0] * len(heads)
    reach[-1] = 1.0
    for k in range(len(heads) - 1, 0, -1):
        stopped, parents = reach[k] * stops[k], heads[k].parents
        reach[k] -= stopped
        gone = len(parents) - k  # how many of its heads have since left the window
        reach[0] += stopped * sum(parents[: gone + 1])
        for h in range(1, k):
            reach[h] += stopped * parents[gone + h]
    return reach
