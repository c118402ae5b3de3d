"""Word types, which are lower-cased spellings, and what their letters say about their class."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from depngram_torch.counts.keys import number_keys
from depngram_torch.counts.table import CountTable
from depngram_torch.text.preprocessing import is_punctuation

CODE_POINTS = 0x110000
JOINERS = ("-", "/")  # punctuation that stands inside a phrase
# The last 1, 2 and 3 letters, the first 2, and the shape.
FEATURE_WEIGHTS = (0.6, 0.6, 0.5, 0.3, 2.0)
SHAPES = 6  # a word, a number or a mark; capitalised or not


class Spellings:
    """A list of spellings, and a tensor for each fact about them."""

    def __init__(self, words: Sequence[str]) -> None:
        self.words = words
        self.is_mark = _flags([is_punctuation(word) for word in words])
        self.is_break = self.is_mark & ~_flags([word in JOINERS for word in words])
        self.has_digit = _flags([any(map(str.isdigit, word)) for word in words])

    def __len__(self) -> int:
        return len(self.words)

    def features(self, capitalised: Tensor, known: "Spellings") -> list[Tensor]:
        """Each word's value of each feature, numbered among those of the `known` spellings.

        A value that none of those has gets the number one past the last.
        """
        endings = known.endings.find_contexts(code_points(self.words, 3, backwards=True))
        beginnings = known.beginnings.find_contexts(code_points(self.words, 2))
        kind = torch.where(self.is_mark, 2, self.has_digit.long())
        return [*endings[1:], beginnings[2], 2 * kind + capitalised]

    def feature_sizes(self) -> list[int]:
        """How many values each feature has, with the one for an unknown value."""
        tables = [*self.endings.contexts[1:], self.beginnings.contexts[2]]
        return [*(len(keys) + 1 for keys in tables), SHAPES]

    def stems(self) -> Tensor:
        """A number for each word's first `stem_length` letters."""
        history = code_points(self.words, self.stem_length)
        return _numbered(history).find_contexts(history)[-1]

    @cached_property
    def stem_length(self) -> int:
        """A little over half of an average word."""
        return min(max(1, round(0.55 * sum(map(len, self.words)) / len(self))), 12)

    @cached_property
    def endings(self) -> CountTable:
        return _numbered(code_points(self.words, 3, backwards=True))

    @cached_property
    def beginnings(self) -> CountTable:
        return _numbered(code_points(self.words, 2))


def code_points(words: Sequence[str], count: int, backwards: bool = False) -> list[Tensor]:
    """The words' first code points, then their second, and so on; 0 past a word's end."""
    words = [word[::-1] for word in words] if backwards else words
    codes = np.array(words, dtype=f"<U{count}").view(np.uint32).reshape(len(words), count)
    return list(torch.from_numpy(codes.astype(np.int64)).unbind(1))


def _numbered(history: Sequence[Tensor]) -> CountTable:
    """The count table whose contexts are these runs of letters."""
    table = CountTable.empty(CODE_POINTS, torch.device("cpu"))
    contexts = torch.zeros_like(history[0])
    for letters in history:
        keys, contexts = number_keys(table.key(contexts, letters))
        table.contexts.append(keys)
    return table


def is_capitalised(words: Sequence[str]) -> Tensor:
    return _flags([word[:1].isupper() for word in words])


def _flags(values: list[bool]) -> Tensor:
    return torch.tensor(values, dtype=torch.bool)
