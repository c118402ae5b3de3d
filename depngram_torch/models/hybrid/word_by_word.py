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
from functools import lru_cache
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.counts.backoff import LN10, LOG10_ZERO, BackoffModel
from depngram_torch.counts.backoff_queries import BackoffQueries, KeyRanges, NgramState, on_host
from depngram_torch.counts.interpolated import EVEN_STOP, SUREST_STOP, Parameters
from depngram_torch.counts.keys import take
from depngram_torch.models.dependency.batch import IndexedBatch
from depngram_torch.models.dependency.charted import ChartModel
from depngram_torch.models.hybrid.factors import DEPTH, PAIR_FEATURES, gate_shape, pairs_of
from depngram_torch.protocol.word_by_word import WordScorer
from depngram_torch.text.batches import map_batches
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.vocabulary import BOS, UNK

CACHED_HEADS = 1 << 16
SMALLEST_WEIGHT = 1e-4  # where `mix` clamps a weight before it takes the logarithm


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
        heads: list[Column] = []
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


class _Head(NamedTuple):
    """What the dependency term knows of one history: valence, head, the word before the head."""

    valence: int
    contexts: tuple[int, int]  # at depths 2 and 3; -1 if the table lacks it
    backoffs: tuple[float, float]
    stop: float
    logit: float  # what the back-off weights add to the gate's logit


class _Gate(NamedTuple):
    """A column's mixture: p(word | h) = ngram_shares[h] Σ_d a_d part_d + shares[h] p_dep."""

    scales: list[list[float]]  # a_d, for each valence
    heads: list[_Head]
    ngram_shares: list[float]
    shares: list[float]
    later: _Head  # this column's word as the head of a word that is not the next


class CountedScorer(ColumnScorer):
    """`factors.mix` for one word at a time, in plain floats."""

    def __init__(self, parameters: Parameters, ngrams: BackoffModel, window: int | None) -> None:
        super().__init__(ngrams, window)
        table, words, stops = parameters.table, parameters.estimate.words, parameters.estimate.stops
        sizes = [len(keys) for keys in table.contexts]
        self.contexts = [
            KeyRanges(keys, size, table.base)
            for keys, size in zip(table.contexts[1:], sizes, strict=False)
        ]
        self.events = [KeyRanges(table.events[d], sizes[d], table.base) for d in (2, DEPTH)]
        # Each of these ends with the entry for what is absent, whose number here is -1.
        self.own = [on_host(values) for values in words.own[2:]]
        self.backoffs = [on_host(values).data for values in words.backoff[2:]]
        self.stops = [
            (on_host(own).data, on_host(backoff).data)
            for own, backoff in zip(stops.own, stops.backoff, strict=True)
        ]
        valences = torch.arange(2, device=self.device)[:, None]
        outcomes = torch.arange(len(parameters.floor), device=self.device)
        self.by_valence = on_host(parameters.word_probs([valences], outcomes).double())

        shape = gate_shape(self.order)
        weights = parameters.weights.to(parameters.floor.dtype)[-math.prod(shape) :]
        gate = on_host(2 * weights.logit().view(shape).double())
        self.gate = np.ascontiguousarray(gate[..., :-PAIR_FEATURES])
        self.pair_gate: list[list[float]] = gate[:, -1, -PAIR_FEATURES:].tolist()
        self._head = lru_cache(CACHED_HEADS)(self._look_up)

    def prepare(self, columns: Sequence[Column]) -> list[list[float]]:
        for column in columns:
            column.memo = self._gate(column)
        return [[head.stop for head in column.memo.heads] for column in columns]

    def word_probs(
        self, columns: Sequence[Column], words: Sequence[int], parts: Sequence[list[float]]
    ) -> list[list[float]]:
        (find2, find3), (own2, own3) = (e.find for e in self.events), (o.data for o in self.own)
        found = []
        for column, word, by_order in zip(columns, words, parts, strict=True):
            gate, probs = column.memo, []
            ngram = [sum(map(mul, scales, by_order)) for scales in gate.scales]
            floors = self.by_valence[:, word].tolist()
            for head, ngram_share, share in zip(*gate[1:4], strict=True):
                valence, (two, three), (backoff2, backoff3), _, _ = head
                dependency = floors[valence]
                if two >= 0:
                    dependency = own2[find2(two, word)] + backoff2 * dependency
                if three >= 0:
                    dependency = own3[find3(three, word)] + backoff3 * dependency
                probs.append(ngram_share * ngram[valence] + share * dependency)
            found.append(probs)
        return found

    def mixed_probs(self, columns: Sequence[Column]) -> Tensor:
        probs = np.empty((len(columns), self.by_valence.shape[1]))
        for row, column in zip(probs, columns, strict=True):
            gate, ngram_shares, floor_shares = column.memo, np.zeros(2), np.zeros(2)
            row[:] = 0
            for chance, head, ngram_share, share in zip(column.head_probs, *gate[1:4], strict=True):
                ngram_shares[head.valence] += chance * ngram_share
                left = chance * share
                for level in (1, 0):
                    if head.contexts[level] >= 0:
                        events, words = self.events[level].children(head.contexts[level])
                        row[words] += left * self.own[level][events]
                        left *= head.backoffs[level]
                floor_shares[head.valence] += left
            row += floor_shares @ self.by_valence
            row += self.ngrams.mixture(column.ngram, (ngram_shares @ gate.scales).tolist())
        return torch.from_numpy(probs.astype(self.own[0].dtype))

    def _gate(self, column: Column) -> _Gate:
        masses, before = column.masses, (column.previous or column).word
        features = [
            1.0,
            *[0.5 if mass > 0 else -0.5 for mass in masses[1:]],
            *[math.log(max(left, SMALLEST_WEIGHT)) / 2 for left in column.weights[:-1]],
        ]
        scales = np.exp(self.gate @ features).tolist()
        bases = [by_order.pop() for by_order in scales]  # g, before the head's own features
        totals = [sum(map(mul, by_order, masses)) for by_order in scales]
        gate = _Gate(scales, [], [], [], self._head(1, column.word, before))
        for earlier in self.heads(column):
            head = self._head(0, column.word, before) if earlier is column else earlier.memo.later
            valence, distance = head.valence, column.position + 1 - earlier.position
            weight = bases[valence] * math.exp(head.logit) * distance ** self.pair_gate[valence][0]
            gate.heads.append(head)
            gate.ngram_shares.append(1 / (totals[valence] + weight))
            gate.shares.append(weight / (totals[valence] + weight))
        return gate

    def _look_up(self, valence: int, word: int, before: int) -> _Head:
        contexts = [0]
        for ranges, symbol in zip(self.contexts, (valence, word, before), strict=True):
            contexts.append(ranges.find(contexts[-1], symbol) if contexts[-1] >= 0 else -1)
        stop = EVEN_STOP
        for (own, backoff), context in zip(self.stops, contexts, strict=True):
            stop = own[context] + backoff[context] * stop
        two, three = contexts[2:]
        backoffs = self.backoffs[0][two], self.backoffs[1][three]
        logs = [math.log(max(backoff, SMALLEST_WEIGHT)) for backoff in backoffs]
        logit = sum(map(mul, self.pair_gate[valence][1:], logs)) - 1
        return _Head(valence, (two, three), backoffs, min(stop, SUREST_STOP), logit)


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
