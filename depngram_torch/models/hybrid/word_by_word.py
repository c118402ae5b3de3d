"""`hybrid` for one word, for the whole vocabulary and for one sentence, with no tensor call."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.corpus.vocabulary import BOS
from depngram_torch.counts.backoff_queries import Ints
from depngram_torch.counts.interpolated import Parameters
from depngram_torch.hybrids.columns import Column, ColumnScorer, attach, head_probs
from depngram_torch.hybrids.pairs import positions
from depngram_torch.models.hybrid.dependency_terms import (
    DependencyQueries,
)
from depngram_torch.models.hybrid.gate import Pairs
from depngram_torch.models.hybrid.mixture import Terms
from depngram_torch.models.hybrid.one_word import WordGate, WordMixture

LONGEST_AT_ONCE = 256  # words; a longer sentence goes word by word


class CountedScorer(ColumnScorer):
    """`Terms.mix` in plain floats for one word, and on NumPy arrays for one sentence."""

    def __init__(
        self, terms: Terms, parameters: Parameters, window: int | None, owner: int
    ) -> None:
        super().__init__(terms.ngram, window, owner)
        self.dependency = list(
            map(DependencyQueries, terms.dependency, terms.parameters(parameters))
        )
        self.gate, self.dtype = terms.gate(parameters.weights).on_host(), parameters.floor.dtype

    @cached_property
    def word_gate(self) -> WordGate:
        """Built on first use, since whole sentences do not need it."""
        return WordGate(self.gate, self.dependency)

    def prepare(self, columns: Sequence[Column]) -> list[list[float]]:
        return [self._prepare(column, self.heads(column)) for column in columns]

    def word_probs(
        self, columns: Sequence[Column], words: Sequence[int], parts: Sequence[list[float]]
    ) -> list[list[float]]:
        return list(map(WordMixture.probs, [column.mixture for column in columns], words, parts))

    def step(self, state: Column, word: int) -> tuple[float, int, Column]:
        """`steps` for one state, without its lists."""
        if not state.head_probs:
            if state.previous and not state.previous.head_probs:  # it was unpickled
                return super().step(state, word)
            heads = self.heads(state)
            stops = self._prepare(state, heads)
            state.head_probs = head_probs([head.parents for head in heads], stops)
        parts, length, ngrams = self.ngram_step(state.ngrams, word)
        return self.extend(state, word, state.mixture.probs(word, parts), length, ngrams)

    def mixed_probs(self, columns: Sequence[Column]) -> Tensor:
        rows = []
        for column in columns:
            scales, from_heads = column.mixture.over_heads(column.head_probs)
            row = self.ngram_distribution(column.ngrams, scales) + from_heads
            rows.append(torch.from_numpy(row).to(self.dtype))
        return torch.stack(rows)

    def total(self, state: Column, words: Sequence[int]) -> float:
        """The gate does not depend on the chart, so a whole sentence can go through it at once."""
        if state.previous or BOS in words or not 1 < len(words) <= LONGEST_AT_ONCE:
            return super().total(state, words)
        terms = zip(self.ngram_terms, state.ngrams, strict=True)
        parts, masses = np.concatenate([term.along(own, words) for term, own in terms], 1)
        ids = np.array([state.word, *words], np.int64)
        pairs, places = _sentence_pairs(RightEdge(len(words) - 1, self.window))
        histories = [term.histories(pairs.valences, ids.take(places)) for term in self.dependency]
        backoffs = np.array([own.backoffs for own in histories])[..., None]
        mixture = self.gate(masses[..., None], backoffs, pairs)
        following = ids[1:][pairs.positions]
        by_term = zip(self.dependency, histories, strict=True)
        dependency = np.array([term.probs(own, following) for term, own in by_term])
        probs = mixture.probs(parts[..., None], dependency[..., None])[0][:, 0].tolist()
        stops = self.dependency[-1].stops(histories[-1]).tolist()

        total, start, parents = 0.0, 0, [state.parents]
        for _ in words:
            end = start + len(parents)
            log_prob, own = attach(head_probs(parents, stops[start:end]), probs[start:end])
            if len(parents) - 1 == self.window:
                del parents[1]
            parents.append(own)
            total, start = total + log_prob, end
        return total

    def _prepare(self, column: Column, heads: list[Column]) -> list[float]:
        words = [head.word for head in heads]
        before = [(head.previous or head).word for head in heads]
        neighbours = [column.word] * (len(heads) - 1) + before[-1:]
        valences, log_distances = _column_pairs(len(heads), column.position)
        column.mixture = mixture = self.word_gate(
            self.masses(column.ngrams), valences, log_distances, (words, before, neighbours)
        )
        term, histories, _ = mixture.terms[-1]
        return term.stops(histories)


@lru_cache(maxsize=LONGEST_AT_ONCE)
def _column_pairs(heads: int, position: int) -> tuple[list[int], list[float]]:
    """The valences and log distances of `<s>` and the last words, as heads after `position`."""
    distances = [position + 1, *range(heads - 1, 0, -1)]
    return [int(distance > 1) for distance in distances], list(map(math.log, distances))


@lru_cache(maxsize=LONGEST_AT_ONCE)
def _sentence_pairs(grammar: RightEdge) -> tuple[Pairs, Ints]:
    """A sentence's pairs, word by word. And [places, pairs]: the positions of their histories."""
    pairs = grammar.pairs()
    heads, words = pairs[:, pairs[1].argsort(stable=True)]
    distances = (words - heads).numpy()
    by_word = Pairs(words.numpy() - 1, np.minimum(distances - 1, 1), np.log(distances))
    return by_word, positions(heads, words).numpy()
