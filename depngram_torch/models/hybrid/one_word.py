"""The dependency terms and the gate for the heads of one word, in plain floats.

A decoder pays this for every beam. For so few pairs even NumPy's calls would be most of the time,
so arrays are read through memoryviews, which give plain numbers.
"""

# ruff: noqa: B905 (`strict` doubles the cost of a short `zip`)

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, count, pairwise
from operator import add, mul, truediv
from typing import Any, Protocol

import numpy as np

from depngram_torch.counts.interpolated import SUREST_STOP
from depngram_torch.counts.key_hash import KeyHash
from depngram_torch.hybrids.gate_features import LARGEST_LOGIT, SMALLEST_WEIGHT
from depngram_torch.models.hybrid.dependency_terms import DependencyQueries, Floats, find_in_array
from depngram_torch.models.hybrid.gate import Gate

LARGEST_TABLE = 1 << 20  # histories times outcomes, of a term that is worked out in advance

Words = Sequence[list[int]]  # [place][head]: the word at each `Place`


class Term(Protocol):
    """A `DependencyTerm`, whose `histories` are in a form of its own."""

    def read(self, valences: list[int], words: Words) -> tuple[Any, list[float]]:
        """The heads' histories, and what their back-off weights add to the gate's logits."""

    def stops(self, histories: Any) -> list[float]:
        """p(stop | history) for each head."""

    def probs(self, histories: Any, word: int) -> list[float]:
        """p(word | history) for each head."""

    def distribution(self, histories: Any, weights: list[float]) -> Floats:
        """[vocabulary]: Σ weight · p(word | history) over the heads, for every word."""


class TabulatedTerm:
    """A term over a few classes, with every answer worked out in advance. A history is a row."""

    def __init__(self, arrays: DependencyQueries, of_backoffs: Floats) -> None:
        self.arrays, self.places = arrays, arrays.places
        near, far = (int(symbols.max()) + 1 for symbols in arrays.symbols)
        valences, *symbols = np.indices((2, near, far), np.int64).reshape(3, -1, 1)
        histories = arrays.histories_of_symbols(valences, symbols)
        self.table = arrays.outcome_probs(
            histories, np.arange(arrays.valence_probs.shape[1], dtype=np.int64)
        )
        features = np.log(np.maximum(histories.backoffs[..., 0].T, SMALLEST_WEIGHT))
        self._logits = (features * of_backoffs[valences[:, 0]]).sum(1).data
        self._stops = arrays.stops(histories).ravel().data
        # A row is the sum of these three.
        self._by_valence = near * far
        self._by_near, self._by_far = (arrays.symbols[0] * far).data, arrays.symbols[1].data
        self._by_outcome = [column.data for column in np.ascontiguousarray(self.table.T)]
        self._outcomes, self._shares = arrays.outcomes.data, arrays.shares.data

    def read(self, valences: list[int], words: Words) -> tuple[list[int], list[float]]:
        by_valence, by_near, by_far = self._by_valence, self._by_near, self._by_far
        heads = zip(valences, words[self.places[0]], words[self.places[1]])
        rows = [valence * by_valence + by_near[near] + by_far[far] for valence, near, far in heads]
        return rows, list(map(self._logits.__getitem__, rows))

    def stops(self, histories: list[int]) -> list[float]:
        return list(map(self._stops.__getitem__, histories))

    def probs(self, histories: list[int], word: int) -> list[float]:
        probs, share = self._by_outcome[self._outcomes[word]], self._shares[word]
        return [probs[row] * share for row in histories]

    def distribution(self, histories: list[int], weights: list[float]) -> Floats:
        probs = np.array(weights) @ self.table[histories]
        return probs.take(self.arrays.outcomes) * self.arrays.shares


# The valence, the contexts at depths 2 and 3, and their back-off weights.
History = tuple[int, int, int, float, float]


class HashedTerm:
    """A term that is read from its count table. Each value's last entry is for what is absent."""

    def __init__(self, arrays: DependencyQueries, of_backoffs: Floats) -> None:
        self.arrays, self.places, self.base = arrays, arrays.places, arrays.base
        keys = arrays.valence_contexts[:, None] * arrays.base + arrays.symbols[0]
        # [valence][word]
        self._twos = [row.data for row in find_in_array(arrays.contexts[0], keys)]
        self._find_three, self._find_shorter, self._find_longer = (
            KeyHash(keys, arrays.base).find for keys in (arrays.contexts[1], *arrays.events)
        )
        self._own, self._backoff, self._stop_own, self._stop_backoff = (
            [array.data for array in pair]
            for pair in (arrays.own, arrays.backoff, arrays.stop_own, arrays.stop_backoff)
        )
        self._of_backoffs, self._valence_stops = (
            of_backoffs.tolist(),
            arrays.valence_stops.tolist(),
        )
        self._far, self._valence_probs = arrays.symbols[1].data, arrays.valence_probs.data
        self._outcomes, self._shares = arrays.outcomes.data, arrays.shares.data

    def read(self, valences: list[int], words: Words) -> tuple[list[History], list[float]]:
        twos, symbols, find = self._twos, self._far, self._find_three
        backoff_two, backoff_three = self._backoff
        histories: list[Any] = []  # mypy takes a memoryview's items for whole numbers
        logits, log, least = [], math.log, SMALLEST_WEIGHT
        for valence, near, far in zip(valences, words[self.places[0]], words[self.places[1]]):
            two = twos[valence][near]
            three = find(two, symbols[far])
            left_two, left_three = backoff_two[two], backoff_three[three]
            histories.append((valence, two, three, left_two, left_three))
            of_two, of_three = self._of_backoffs[valence]
            logits.append(
                of_two * log(left_two if left_two > least else least)
                + of_three * log(left_three if left_three > least else least)
            )
        return histories, logits

    def stops(self, histories: list[History]) -> list[float]:
        (own_two, own_three), (backoff_two, backoff_three) = self._stop_own, self._stop_backoff
        stops = []
        for valence, two, three, _, _ in histories:
            stop = own_two[two] + backoff_two[two] * self._valence_stops[valence]
            stops.append(min(own_three[three] + backoff_three[three] * stop, SUREST_STOP))
        return stops

    def probs(self, histories: list[History], word: int) -> list[float]:
        outcome, share = self._outcomes[word], self._shares[word]
        by_valence = self._valence_probs[0, outcome], self._valence_probs[1, outcome]
        (own_two, own_three), shorter, longer = self._own, self._find_shorter, self._find_longer
        probs = []
        for valence, two, three, backoff_two, backoff_three in histories:
            prob = own_two[shorter(two, outcome)] + backoff_two * by_valence[valence]
            if three >= 0:
                prob = own_three[longer(three, outcome)] + backoff_three * prob
            probs.append(prob * share)
        return probs

    def distribution(self, histories: list[History], weights: list[float]) -> Floats:
        valences, *contexts = np.array([history[:3] for history in histories], np.int64).T
        arrays, left = self.arrays, np.array(weights)
        probs = np.zeros(arrays.valence_probs.shape[1])
        for level in (1, 0):
            keys, firsts = arrays.events[level], contexts[level] * self.base
            starts, ends = keys.searchsorted([firsts, firsts + self.base]).tolist()
            for first, start, end, weight in zip(firsts, starts, ends, left):
                if start < end:
                    probs[keys[start:end] - first] += weight * arrays.own[level][start:end]
            left = left * arrays.backoff[level].take(contexts[level])
        probs += np.bincount(valences, left, 2) @ arrays.valence_probs
        return probs.take(arrays.outcomes) * arrays.shares


@dataclass(slots=True)
class WordMixture:
    """`Mixture` for the heads of one word, with each term's histories."""

    valences: list[int]
    scales: tuple[list[float], list[float]]  # a: [valence][part]
    terms: list[tuple[Term, Any, list[float]]]  # each with its histories, and g for each head
    totals: list[float]  # the denominator for each head

    def probs(self, word: int, parts: list[float]) -> list[float]:
        """p(word | head) for each head."""
        sums = _scaled_sums(self.valences, self.scales, parts)
        for term, histories, weights in self.terms:
            sums = map(add, sums, map(mul, weights, term.probs(histories, word)))
        return list(map(truediv, sums, self.totals))

    def over_heads(self, head_probs: list[float]) -> tuple[list[float], Floats]:
        """Of Σ_h P(h) p(word | h): each part's multiplier, and the dependency terms' share."""
        shares = list(map(truediv, head_probs, self.totals))
        scales = np.bincount(self.valences, shares, 2) @ np.array(self.scales)
        rows = (
            term.distribution(histories, list(map(mul, shares, weights)))
            for term, histories, weights in self.terms
        )
        return scales.tolist(), reduce(add, rows)


class WordGate:
    """A `Gate` of NumPy arrays and its dependency terms, for the heads of one word."""

    def __init__(self, gate: Gate, dependency: list[DependencyQueries]) -> None:
        spans = pairwise(accumulate(gate.sizes, initial=0))
        self.spans = [(start, end) for start, end in spans if end > start + 1]
        self.of_context = np.concatenate([gate.bias[..., None], gate.of_context], 2)
        # Each term, its row in the logits, and its weight of the distance for each valence.
        self.terms = [
            (_term_for(arrays, of_head[:, 1:]), row, of_head[:, 0].tolist())
            for row, arrays, of_head in zip(
                count(sum(gate.sizes)), dependency, gate.of_head.swapaxes(0, 1)
            )
        ]

    def __call__(
        self, masses: list[float], valences: list[int], log_distances: list[float], words: Words
    ) -> WordMixture:
        features, parts = [1.0], len(masses)
        for start, end in self.spans:  # as `context_features`
            running, left = 0.0, []
            for part in range(start + 1, end):
                running += masses[part - 1]
                features.append(0.5 if masses[part] else -0.5)
                left.append(math.log(running if running > SMALLEST_WEIGHT else SMALLEST_WEIGHT) / 2)
            features += left
        adjacent, distant = self.of_context.dot(features).tolist()
        scales, terms = (_exp(adjacent[:parts]), _exp(distant[:parts])), []
        totals = _scaled_sums(valences, scales, masses)
        for term, row, of_distance in self.terms:
            histories, logits = term.read(valences, words)
            context, heads = (adjacent[row], distant[row]), zip(valences, log_distances, logits)
            weights = _exp([context[v] + of_distance[v] * far + rest for v, far, rest in heads])
            terms.append((term, histories, weights))
            totals = map(add, totals, weights)
        return WordMixture(valences, scales, terms, list(totals))


def _term_for(arrays: DependencyQueries, of_backoffs: Floats) -> Term:
    """`of_backoffs` is [valence, 2]: the gate's weights of the term's log back-off weights."""
    histories = 2 * math.prod(int(symbols.max()) + 1 for symbols in arrays.symbols)
    small = histories * arrays.valence_probs.shape[1] <= LARGEST_TABLE
    return (TabulatedTerm if small else HashedTerm)(arrays, of_backoffs)


def _scaled_sums(
    valences: list[int], scales: Sequence[list[float]], parts: list[float]
) -> Iterable[float]:
    """Σ_d a_d part_d for each head."""
    by_valence = [sum(map(mul, scales[0], parts)), sum(map(mul, scales[1], parts))]
    return map(by_valence.__getitem__, valences)


def _exp(logits: list[float]) -> list[float]:
    if math.hypot(*logits) > LARGEST_LOGIT:  # a quick bound on them all
        logits = [max(-LARGEST_LOGIT, min(logit, LARGEST_LOGIT)) for logit in logits]
    return list(map(math.exp, logits))
