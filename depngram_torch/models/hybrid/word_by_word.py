"""`hybrid` for one word, for the whole vocabulary and for one sentence, with no tensor call."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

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
    Floats,
    Histories,
)
from depngram_torch.models.hybrid.gate import Mixture, Pairs
from depngram_torch.models.hybrid.mixture import Terms

LONGEST_AT_ONCE = 256  # words; a longer sentence goes word by word


class _Gated(NamedTuple):
    """All that is known of some pairs before their words."""

    mixture: Mixture
    histories: list[Histories]  # for each dependency term


class CountedScorer(ColumnScorer):
    """`Terms.mix` on NumPy arrays, for a batch of one sentence."""

    def __init__(
        self, terms: Terms, parameters: Parameters, window: int | None, owner: int
    ) -> None:
        super().__init__(terms.ngram, window, owner)
        self.dependency = list(
            map(DependencyQueries, terms.dependency, terms.parameters(parameters))
        )
        self.gate, self.dtype = terms.gate(parameters.weights).on_host(), parameters.floor.dtype

    def prepare(self, columns: Sequence[Column]) -> list[list[float]]:
        stops = []
        for column in columns:
            heads = self.heads(column)
            before = [(head.previous or head).word for head in heads]
            neighbours = [column.word] * (len(heads) - 1) + before[-1:]
            history = np.array([[head.word for head in heads], before, neighbours], np.int64)
            pairs = _column_pairs(len(heads), column.position)
            masses = np.array(self.masses(column.ngrams))[:, None]
            column.mixture = gated = self._gated(pairs, history, masses)
            stops.append(self._stops(gated))
        return stops

    def word_probs(
        self, columns: Sequence[Column], words: Sequence[int], parts: Sequence[list[float]]
    ) -> list[list[float]]:
        return [
            self._probs(column.mixture, np.array([word], np.int64), np.array(own)[:, None])
            for column, word, own in zip(columns, words, parts, strict=True)
        ]

    def mixed_probs(self, columns: Sequence[Column]) -> Tensor:
        rows = []
        for column in columns:
            mixture, histories = column.mixture
            scales, weights = mixture.over_heads(np.array(column.head_probs))
            row = self.ngram_distribution(column.ngrams, scales.tolist())
            for term, own, by_head in zip(self.dependency, histories, weights, strict=True):
                row += term.distribution(own, by_head)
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
        gated = self._gated(pairs, ids.take(places), masses)
        stops, probs = self._stops(gated), self._probs(gated, ids[1:][pairs.positions], parts)

        total, start, parents = 0.0, 0, [state.parents]
        for _ in words:
            end = start + len(parents)
            log_prob, own = attach(head_probs(parents, stops[start:end]), probs[start:end])
            if len(parents) - 1 == self.window:
                del parents[1]
            parents.append(own)
            total, start = total + log_prob, end
        return total

    def _gated(self, pairs: Pairs, history: Ints, masses: Floats) -> _Gated:
        """`history` is [places, pairs] words, and `masses` is [parts, position]."""
        histories = [term.histories(pairs.valences, history) for term in self.dependency]
        backoffs = np.array([own.backoffs for own in histories])[..., None]
        return _Gated(self.gate(masses[..., None], backoffs, pairs), histories)

    def _stops(self, gated: _Gated) -> list[float]:
        return self.dependency[-1].stops(gated.histories[-1]).tolist()

    def _probs(self, gated: _Gated, words: Ints, parts: Floats) -> list[float]:
        terms = zip(self.dependency, gated.histories, strict=True)
        dependency = np.array([term.probs(own, words) for term, own in terms])
        probs, _ = gated.mixture.probs(parts[..., None], dependency[..., None])
        return probs[:, 0].tolist()


@lru_cache(maxsize=LONGEST_AT_ONCE)
def _column_pairs(heads: int, position: int) -> Pairs:
    """`<s>` and the last words, as heads of the word after `position`."""
    distances = np.arange(heads, 0, -1, dtype=np.int64)
    distances[0] = position + 1
    return Pairs(0 * distances, np.minimum(distances - 1, 1), np.log(distances))


@lru_cache(maxsize=LONGEST_AT_ONCE)
def _sentence_pairs(grammar: RightEdge) -> tuple[Pairs, Ints]:
    """A sentence's pairs, word by word. And [places, pairs]: the positions of their histories."""
    pairs = grammar.pairs()
    heads, words = pairs[:, pairs[1].argsort(stable=True)]
    distances = (words - heads).numpy()
    by_word = Pairs(words.numpy() - 1, np.minimum(distances - 1, 1), np.log(distances))
    return by_word, positions(heads, words).numpy()
