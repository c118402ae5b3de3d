"""What stands around each word of a text. This is NumPy, since the queries are many and small."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from depngram_torch.expressions.parsed import ParsedText

OUTSIDE = -1  # in place of a type, beyond the sentence
FUNCTION_SHARE = 1 / 250  # of the running words, from which a type counts as a function word
SAMPLE = 1000  # occurrences, which are enough to judge a word or an expression by
WINDOW = np.array([-2, -1, 1, 2], np.int64)

Vector = tuple[np.ndarray, np.ndarray]  # a sparse one: its sorted keys, and their values


def sample(rows: np.ndarray) -> np.ndarray:
    """At most `SAMPLE`, from all over the text."""
    return rows[:: -(-len(rows) // SAMPLE) or 1]


def commonest(values: np.ndarray) -> tuple[int, int]:
    """The commonest value that is not negative, and its count."""
    ordered = values[values >= 0]
    if not len(ordered):
        return OUTSIDE, 0
    ordered.sort()
    later = ordered.searchsorted(ordered, "right") - np.arange(len(ordered))
    first = later.argmax()
    return int(ordered[first]), int(later[first])


def cosine(first: Vector, second: Vector) -> float:
    (keys, values), (others, weights) = first, second
    _, here, there = np.intersect1d(keys, others, assume_unique=True, return_indices=True)
    return float(
        values[here] @ weights[there] / (np.sqrt(values @ values * (weights @ weights)) or 1)
    )


class Contexts:
    def __init__(self, text: ParsedText) -> None:
        self.names = text.names
        self.types = text.types.numpy()
        self.sentence = text.sentence.numpy()
        self.counts = text.counts.numpy()
        self.is_common = text.is_common.numpy()
        self.is_function_word = text.has_share(FUNCTION_SHARE).numpy()
        self.is_mark = np.array([not any(map(str.isalnum, name)) for name in self.names])
        self.sentences = len(text.lengths)
        self._word_types = np.where(text.is_word.numpy(), self.types, OUTSIDE)
        self._bounds = np.append(text.starts.numpy(), len(text))
        self._by_type = self.types.argsort(kind="stable")
        self._ends = self.counts.cumsum()
        # Each instance has its own caches, which go when it does.
        self.window = cache(self._window)
        self.leans_right = cache(self._leans_right)
        self.is_determiner = cache(self._is_determiner)
        self.is_preposition = cache(self._is_preposition)
        self.vector = cache(self._vector)

    def at(self, places: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """The types at `places`, or `OUTSIDE` the sentences of `anchors`."""
        return self._within(self.types, places, anchors)

    def words_at(self, places: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """As `at`, with marks and numbers `OUTSIDE` too."""
        return self._within(self._word_types, places, anchors)

    def determiners(self) -> list[int]:
        return list(filter(self.is_determiner, np.flatnonzero(self.is_common).tolist()))

    def _is_determiner(self, word: int) -> bool:
        """Whether a word leans right, and is hardly ever followed by a function word."""
        if not self.leans_right(word):
            return False
        after = self.window(word)[:, 2]
        return np.mean(self.is_function_word[after[after >= 0]]) < 0.12

    def _is_preposition(self, word: int) -> bool:
        """Whether a determiner often follows a word."""
        after = self.window(word)[:, 2]
        return np.mean([x >= 0 and self.is_determiner(x) for x in after.tolist()]) > 0.15

    def similarity(
        self, first: int, second: int, ignored: Sequence[int] = (), in_order: bool = False
    ) -> float:
        """The cosine of two types' contexts, less the `ignored` types.

        With `in_order`, it matters where in the window a type stands, as it does to grammar.
        """

        def vector(word: int) -> Vector:
            keys, values = self.vector(word, in_order)
            kept = (keys[:, None] // len(WINDOW) != np.array(ignored, np.int64)).all(1)
            return keys, values * kept

        return cosine(vector(first), vector(second))

    def _within(self, types: np.ndarray, places: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        sentences = self.sentence[anchors]
        inside = (places >= self._bounds[sentences]) & (places < self._bounds[sentences + 1])
        return np.where(inside, types.take(places, mode="clip"), OUTSIDE)

    def _window(self, word: int) -> np.ndarray:
        """[some occurrences, 4]: the two words on each side."""
        end = self._ends[word]
        places = sample(self._by_type[end - self.counts[word] : end])[:, None]
        return self.words_at(places + WINDOW, places)

    def _leans_right(self, word: int) -> bool:
        """Whether a common word starts a phrase and cannot end one, as "the", "your" and "we" do.

        It then follows common words more than it precedes them. A preposition does the reverse.
        """
        if not self.is_common[word]:
            return False
        _, before, after, _ = self.window(word).T
        if len(before) < 50 or np.mean(after == OUTSIDE) > 0.1:
            return False
        left, right = (np.mean((x == OUTSIDE) | self.is_common[x]) for x in (before, after))
        return bool(left > right + 0.2 and commonest(before)[1] < 0.6 * len(before))

    def _vector(self, word: int, in_order: bool) -> Vector:
        """The types in its windows, and their weights: √count · positive PMI."""
        window = self.window(word)
        keyed = window * len(WINDOW) + np.arange(len(WINDOW)) * in_order
        keys, counts = np.unique(keyed[window >= 0], return_counts=True)
        shares = counts / (len(window) if in_order else window.size)
        pmi = np.log(shares * len(self.types) / self.counts[keys // len(WINDOW)])
        return keys, np.sqrt(counts) * pmi.clip(0, 3)
