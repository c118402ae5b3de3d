"""The training text as a stream of word types, with the counts that classes and roles need."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import EOS, SPECIALS, UNK
from depngram_torch.counts.keys import sort_keys
from depngram_torch.models.dmv.spelling import Spellings, is_capitalised
from depngram_torch.runtime.indexing import take

EDGE = EOS  # the type that stands between sentences


def number_types(words: Sequence[str]) -> dict[str, int]:
    """A number for each lower-cased spelling of a vocabulary."""
    return {word: number for number, word in enumerate(dict.fromkeys(map(str.lower, words)))}


def types_of(words: Sequence[str], numbers: dict[str, int]) -> Tensor:
    """Each word's type; `UNK` if it has none."""
    types = torch.tensor([numbers.get(word.lower(), UNK) for word in words], dtype=torch.long)
    return types.masked_fill_(types < len(SPECIALS), UNK)


def with_edges(values: Tensor, lengths: Tensor, edge: int) -> tuple[Tensor, Tensor]:
    """Tokens' values with `edge` before and after each sentence, and the tokens' places in that."""
    places = torch.arange(1, len(values) + 1) + torch.repeat_interleave(lengths)
    stream = values.new_full((len(values) + len(lengths) + 1,), edge)
    return stream.index_copy_(0, places, values), places


class Bigrams:
    """How often each type has each other type beside it, on one side: a sparse matrix."""

    def __init__(self, own: Tensor, beside: Tensor, types: int) -> None:
        keys, counts = sort_keys(own * types + beside).unique_consecutive(return_counts=True)
        self.own, self.beside, self.counts = keys // types, keys % types, counts.float()
        self.starts = torch.searchsorted(self.own, torch.arange(types))

    def __matmul__(self, values: Tensor) -> Tensor:
        """[types, _]: the sum of `values` over each type's neighbours."""
        return embedding_bag(
            self.beside, values, self.starts, mode="sum", per_sample_weights=self.counts
        )


class TypeCounts:
    """All its tensors are on the CPU."""

    def __init__(self, words: Sequence[str], corpus: Corpus) -> None:
        self.spellings = Spellings(list(numbers := number_types(words)))
        types, size = take(types_of(words, numbers), corpus.ids), len(numbers)
        self.stream, _ = with_edges(types, corpus.lengths, EDGE)
        self.counts = types.bincount(minlength=size).float()
        # A sentence's first capital says nothing, and nor does any in a text that is all capitals.
        capitals = take(is_capitalised(words), corpus.ids).index_fill_(0, corpus.starts, False)
        capitals &= capitals.sum() < corpus.words * 0.6
        self.capitals = types[capitals].bincount(minlength=size).float()

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def sides(self) -> tuple[Bigrams, Bigrams]:
        """Each type's neighbours on the left, and on the right."""
        first, second = self.stream[:-1], self.stream[1:]
        return Bigrams(second, first, len(self)), Bigrams(first, second, len(self))

    @cached_property
    def features(self) -> list[Tensor]:
        return self.spellings.features(2 * self.capitals > self.counts, self.spellings)
