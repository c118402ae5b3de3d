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

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.corpus.batches import map_batches
from depngram_torch.corpus.vocabulary import BOS, UNK
from depngram_torch.counts.backoff import LN10, LOG10_ZERO
from depngram_torch.counts.backoff_queries import NgramState
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.charted import ChartModel
from depngram_torch.hybrids.ngram_terms import NgramTerm
from depngram_torch.hybrids.pairs import pairs_of
from depngram_torch.protocol.word_scorer import WordScorer
from depngram_torch.runtime.indexing import take
from depngram_torch.text.sentence import Sentence

NgramStates = Sequence[NgramState]  # one for each N-gram term


class Column:
    """A prefix. It shares all but its last word with the column before it.

    What only the next word needs is worked out when a word first follows, since a beam search
    drops most states before then. Each such field is set in one assignment, and `head_probs` last
    of all, so threads that share a column at worst do the same work twice.
    """

    __slots__ = (
        "head_probs", "mixture", "ngrams", "owner", "parents", "position", "previous", "root",
        "vectors", "word",
    )  # fmt: skip

    def __init__(
        self,
        owner: int,
        word: int,
        ngrams: NgramStates,
        parents: Sequence[float] = (),
        previous: "Column | None" = None,
    ) -> None:
        self.owner = owner  # the model's `fingerprint`
        self.word = word  # at position 0 `<s>`, or `<unk>` where there is no context
        self.ngrams = ngrams
        self.parents = parents  # parent(h | this word), over the heads of `previous`
        self.previous = previous
        self.root: Column | None = previous and (previous.root or previous)
        self.position: int = previous.position + 1 if previous else 0
        self.vectors: Any = None  # what a network has made of the words
        self.mixture: Any = None  # the gate's output
        self.head_probs: list[float] = []  # head(h), over this column's heads

    def columns(self) -> "list[Column]":
        """This column and all before it, from position 0."""
        columns = [self]
        while previous := columns[-1].previous:
            columns.append(previous)
        return columns[::-1]

    def prefix(self) -> list[int]:
        """The word ids, from position 0."""
        return [column.word for column in self.columns()]

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Column)
            and (self.owner, self.prefix()) == (other.owner, other.prefix())
        )

    def __hash__(self) -> int:
        return hash((self.position, self.ngrams[0].words))

    def __copy__(self) -> "Column":
        return self

    def __deepcopy__(self, memo: object) -> "Column":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # As a flat list, since `pickle` would recurse once for each word.
        return _link_columns, (self.owner, [(c.word, c.ngrams, c.parents) for c in self.columns()])


def _link_columns(
    owner: int, fields: list[tuple[int, NgramStates, Sequence[float]]]
) -> Column | None:
    column = None
    for own in fields:
        column = Column(owner, *own, column)
    return column


class ColumnScorer(WordScorer[Column]):
    """The chart's side of a hybrid. A subclass gives the stops, and p(word | head)."""

    state_type = Column

    def __init__(self, terms: Sequence[NgramTerm], window: int | None, owner: int) -> None:
        self.ngram_terms, self.sizes = [t.queries() for t in terms], [t.size for t in terms]
        self.order, self.device = terms[0].ngrams.order, terms[0].ngrams.device
        self.window, self.owner = window, owner
        self._begun = Column(owner, BOS, [term.ngrams.begun for term in self.ngram_terms])
        self._empty = Column(owner, UNK, [term.ngrams.empty for term in self.ngram_terms])

    @abstractmethod
    def prepare(self, columns: Sequence[Column]) -> list[list[float]]:
        """Set each column's `mixture`, and return stop(h, next word) for each of its `heads`.

        Earlier columns have been prepared already. The stop of `<s>` is not read.
        """

    @abstractmethod
    def word_probs(
        self, columns: Sequence[Column], words: Sequence[int], parts: Sequence[list[float]]
    ) -> list[list[float]]:
        """p(word | h) for each of a column's `heads`. `parts` are the N-gram terms' for it."""

    @abstractmethod
    def mixed_probs(self, columns: Sequence[Column]) -> Tensor:
        """[columns, vocabulary]: Σ_h head_probs[h] · p(word | h)."""

    def owns(self, state: object) -> bool:
        return isinstance(state, Column) and state.owner == self.owner

    def start(self, bos: bool) -> Column:
        return self._begun if bos else self._empty

    def step(self, state: Column, word: int) -> tuple[float, int, Column]:
        return self.steps([state], [word])[0]

    def steps(
        self, states: Sequence[Column], words: Sequence[int]
    ) -> list[tuple[float, int, Column]]:
        self._complete(states)
        stepped = list(map(self.ngram_step, [column.ngrams for column in states], words))
        by_head = self.word_probs(states, words, [parts for parts, _, _ in stepped])
        return [
            self.extend(column, word, probs, length, ngrams)
            for column, word, probs, (_, length, ngrams) in zip(
                states, words, by_head, stepped, strict=True
            )
        ]

    def extend(
        self, column: Column, word: int, probs: list[float], length: int, ngrams: NgramStates
    ) -> tuple[float, int, Column]:
        """The result of a step, from p(word | h) and what `ngram_step` gave."""
        if word == BOS:
            return LOG10_ZERO * LN10, 1, self._begun
        log_prob, parents = attach(column.head_probs, probs)
        return log_prob, length, Column(self.owner, word, ngrams, parents, column)

    def next_probs(self, states: Sequence[Column]) -> Tensor:
        self._complete(states)
        return self.mixed_probs(states).to(self.device)

    def heads(self, column: Column) -> list[Column]:
        """The columns whose word may head the next one: `<s>`, then the rest in reading order."""
        heads: list[Column] = []
        while column.previous and len(heads) != self.window:
            heads.append(column)
            column = column.previous
        heads.append(column.root or column)
        return heads[::-1]

    def masses(self, states: NgramStates) -> list[float]:
        """What each part of the N-gram terms gives all next words together."""
        masses: list[float] = []
        for term, state in zip(self.ngram_terms, states, strict=True):
            masses += term.masses(state)
        return masses

    def ngram_step(self, states: NgramStates, word: int) -> tuple[list[float], int, NgramStates]:
        """`NgramTermQueries.step` for all the terms. The length is that of the word N-gram."""
        parts, length, state = self.ngram_terms[0].step(states[0], word)
        following = [state]
        for number in range(1, len(states)):
            more, _, state = self.ngram_terms[number].step(states[number], word)
            parts += more
            following.append(state)
        return parts, length, following

    def ngram_distribution(self, states: NgramStates, scales: list[float]) -> NDArray[np.float64]:
        """[vocabulary]: Σ scale · part over all the terms' parts, for every next word."""
        total: Any = 0
        for term, size, state in zip(self.ngram_terms, self.sizes, states, strict=True):
            total, scales = total + term.distribution(state, scales[:size]), scales[size:]
        return total

    def _complete(self, columns: Sequence[Column]) -> None:
        fresh = list({id(column): column for column in columns if not column.head_probs}.values())
        if not fresh:
            return
        for column in fresh:
            if column.previous and not column.previous.head_probs:  # it was unpickled
                for earlier in column.previous.columns():
                    self._complete([earlier])
        for column, stops in zip(fresh, self.prepare(fresh), strict=True):
            column.head_probs = head_probs([head.parents for head in self.heads(column)], stops)


def head_probs(parents: Sequence[Sequence[float]], stops: Sequence[float]) -> list[float]:
    """head(h) for each head in reach, from their `parents`, working from the last back to `<s>`."""
    reach = [0.0] * len(parents)
    reach[-1] = 1.0
    for k in range(len(parents) - 1, 0, -1):
        stopped, own = reach[k] * stops[k], parents[k]
        reach[k] -= stopped
        gone = len(own) - k  # how many of its heads have since left the window
        reach[0] += stopped * (sum(own[: gone + 1]) if gone else own[0])
        for h in range(1, k):
            reach[h] += stopped * own[gone + h]
    return reach


def attach(heads: list[float], probs: Sequence[float]) -> tuple[float, list[float]]:
    """ln p(word) and parent(h | word), from head(h) and p(word | h)."""
    joint = list(map(mul, heads, probs))
    total = sum(joint)
    return (math.log(total), [share / total for share in joint]) if total else (-math.inf, heads)


def token_log_probs(model: ChartModel[Any], sentences: list[Sentence]) -> Tensor:
    """ln p of each sentence's words and then its `</s>`, end to end, from a hybrid's batches."""
    corpus = model.vocabulary.encode_sentences(sentences)

    @torch.no_grad()
    def score(batch: IndexedBatch) -> tuple[Tensor, Tensor]:
        grammar = model.settings.grammar(batch.length)
        return batch.rows.cpu(), _columns(grammar, model.chart_input(batch)[1]).cpu()

    scores = torch.empty(corpus.words + len(corpus), dtype=torch.float64)
    for rows, log_probs in map_batches(score, model.batches(corpus), model.device):
        positions = torch.arange(len(log_probs))[:, None]
        real = positions <= corpus.lengths[rows]
        scores[(corpus.starts[rows] + rows + positions)[real]] = log_probs[real]
    return scores


def _columns(grammar: RightEdge, inputs: Tensor) -> Tensor:
    """[length + 1, batch]: ln p of each word, from the chart's input, by the rules at the top."""
    heads, words, _ = pairs_of(grammar, inputs.device)
    by_word, probs = words.argsort(stable=True), inputs.double().exp()
    stops = pad(probs[len(heads) :], (0, 0, 2 * len(heads) - len(probs), 0))  # none for `<s>`
    sizes = words.bincount()[1:].tolist()  # the number of heads that each word has
    takes, stops = (take(rows, by_word).T.split(sizes, 1) for rows in (probs, stops))
    parents, totals = probs.new_zeros(probs.shape[1], 1, 1), []  # [batch, k, h]
    for taken, stopped in zip(takes, stops, strict=True):
        if parents.shape[1] > taken.shape[1]:  # the oldest word leaves the window
            parents = torch.cat([parents[:, :, :2].sum(2, keepdim=True), parents[:, :, 2:]], 2)
            parents = torch.cat([parents[:, :1], parents[:, 2:]], 1)
        last = pad(torch.ones_like(taken[:, :1]), (taken.shape[1] - 1, 0))[:, None]
        # reach = last + reach · stop · parent is a triangular system.
        reach = torch.linalg.solve_triangular(
            -stopped[:, :, None] * parents, last, upper=False, left=False, unitriangular=True
        )
        joint = reach * taken[:, None]
        totals.append(joint.sum(2, keepdim=True))
        parents = pad(torch.cat([parents, joint / totals[-1]], 1), (0, 1))
    return torch.stack(totals).flatten(1).log()
