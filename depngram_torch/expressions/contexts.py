"""What stands around each word of a text. This is NumPy, since the queries are many and small."""

from functools import cache

import numpy as np

from depngram_torch.expressions.parsed import ParsedText

OUTSIDE = -1  # in place of a type, beyond the sentence
FUNCTION_SHARE = 1 / 250  # of the running words, from which a type counts as a function word
SAMPLE = 1000  # occurrences, which are enough to judge a word or an expression by
WINDOW = np.array([-2, -1, 1, 2], np.int64)


def sample(rows: np.ndarray) -> np.ndarray:
    """At most `SAMPLE`, from all over the text."""
    return rows[:: -(-len(rows) // SAMPLE) or 1]


def commonest(values: np.ndarray) -> tuple[int, int]:
    """The commonest value that is not negative, and its count."""
    distinct, counts = np.unique(values[values >= 0], return_counts=True)
    return (int(distinct[counts.argmax()]), int(counts.max())) if len(counts) else (OUTSIDE, 0)


class Contexts:
    def __init__(self, text: ParsedText) -> None:
        self.names = text.names
        self.types = text.types.numpy()
        self.sentence = text.sentence.numpy()
        self.counts = text.counts.numpy()
        self.is_common = text.is_common.numpy()
        self.is_function_word = text.has_share(FUNCTION_SHARE).numpy()
        self.sentences = len(text.lengths)
        self._word_types = np.where(text.is_word.numpy(), self.types, OUTSIDE)
        self._bounds = np.append(text.starts.numpy(), len(text))
        # With its position in the low bits, a sort of the types serves as a stable argsort.
        self._by_type = (
            np.sort(self.types.astype(np.int64) << 32 | np.arange(len(text), dtype=np.int64))
            & 0xFFFFFFFF
        )
        self._ends = self.counts.cumsum()
        # Each instance has its own caches, which go when it does.
        self.window = cache(self._window)
        self.leans_right = cache(self._leans_right)
        self.is_determiner = cache(self._is_determiner)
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
        after = self.window(word)[:, 2]
        return self.leans_right(word) and np.mean(self.is_function_word[after[after >= 0]]) < 0.12

    def similarity(self, first: int, second: int) -> float:
        """The cosine of two types' contexts."""
        (keys, values), (others, weights) = self.vector(first), self.vector(second)
        _, here, there = np.intersect1d(keys, others, assume_unique=True, return_indices=True)
        return float(values[here] @ weights[there])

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
        _, before, after, _ = self.window(word).T
        if not self.is_common[word] or len(before) < 50 or np.mean(after == OUTSIDE) > 0.1:
            return False
        left, right = (np.mean((x == OUTSIDE) | self.is_common[x]) for x in (before, after))
        return bool(left > right + 0.2 and commonest(before)[1] < 0.6 * len(before))

    def _vector(self, word: int) -> tuple[np.ndarray, np.ndarray]:
        """The types in its windows, and their weights: √count · positive PMI, of length 1."""
        window = self.window(word)
        keys, counts = np.unique(window[window >= 0], return_counts=True)
        pmi = np.log(counts / window.size * len(self.types) / self.counts[keys])
        weights = np.sqrt(counts) * pmi.clip(0, 3)
        return keys, weights / (np.linalg.norm(weights) or 1)
