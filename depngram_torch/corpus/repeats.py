"""Dev sentences that are also in the training text. Weights tuned on them favour memorising."""

from collections.abc import Iterable

import numpy as np

from depngram_torch.corpus.arrays import PackedSentences

MOST_REPEATED = 1 / 2  # of a dev set's sentences; an ordinary corpus repeats fewer


def find_repeats(dev: PackedSentences, texts: Iterable[PackedSentences]) -> np.ndarray:
    """[dev]: whether each sentence is in one of `texts`; all false unless most of them are."""
    sums, seen = _hash_sums(dev), set[tuple[str, ...]]()
    for text in texts:  # only a sentence with the same sum is unpacked to be compared
        seen.update(map(tuple, text.where(np.isin(_hash_sums(text), sums)).token_lists()))
    repeated = np.array([tuple(tokens) in seen for tokens in dev.token_lists()], bool)
    return repeated & (repeated.sum() > MOST_REPEATED * len(dev))


def number_distinct(text: PackedSentences) -> tuple[np.ndarray, np.ndarray]:
    """[text]: a number that equal sentences share; and [distinct] how many have each number."""
    numbers: dict[tuple[str, ...], int] = {}
    found = (numbers.setdefault(tuple(tokens), len(numbers)) for tokens in text.token_lists())
    ids = np.fromiter(found, np.int64, len(text))
    return ids, np.bincount(ids)


def without_copies(text: PackedSentences) -> PackedSentences:
    """The first of each set of equal sentences."""
    _, firsts = np.unique(number_distinct(text)[0], return_index=True)
    return text.where(np.isin(np.arange(len(text)), firsts))


def _hash_sums(text: PackedSentences) -> np.ndarray:
    """[text]: the sum of each sentence's tokens' hashes. No sentence may be blank."""
    hashes = np.fromiter(map(hash, text.tokens), np.int64, len(text.tokens)).astype(np.uint32)
    starts = text.lengths.cumsum() - text.lengths
    return np.add.reduceat(hashes[text.types], starts, dtype=np.uint32)
