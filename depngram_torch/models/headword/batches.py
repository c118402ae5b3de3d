"""Each sentence's headwords, in batches."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.counts.keys import take, total_by
from depngram_torch.text.batches import bucket
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.vocabulary import UNK

BATCH_PAIRS = 1 << 20  # positions squared, times sentences


@dataclass(frozen=True)
class Headwords:
    """The headwords of sentences that have about as many."""

    rows: Tensor  # [batch]: the sentences
    words: Tensor  # [positions, batch]
    real: Tensor  # [positions, batch]: false for padding
    places: Tensor  # [positions, batch]: where each stands among the corpus's headwords

    @property
    def pairs(self) -> Tensor:
        """[left, right, batch]: true for two headwords, in their order."""
        positions = torch.arange(len(self.words), device=self.words.device)
        return (positions[:, None] < positions)[:, :, None] & self.real

    def ends(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """The left and the right word of each pair in the mask `pairs`."""
        return self.words[:, None].masked_select(pairs), self.words.masked_select(pairs)


def headwords_of(corpus: Corpus, is_headword: Tensor) -> Corpus:
    """The corpus without its function words."""
    kept = take(is_headword.cpu(), corpus.ids)
    sentences = torch.repeat_interleave(corpus.lengths)
    return Corpus(corpus.ids[kept], total_by(sentences, kept.long(), len(corpus)))


def batches(headwords: Corpus, device: torch.device) -> Iterator[Headwords]:
    """The sentences that have a headword."""
    having = headwords.lengths.nonzero().flatten()
    for batch in bucket(headwords.lengths, having, lambda length: 1 + BATCH_PAIRS // length**2):
        rows, words = batch.rows, headwords.padded(batch.rows, UNK)
        positions = torch.arange(len(words))[:, None]
        parts = rows, words, positions < batch.lengths, headwords.starts[rows] + positions
        yield Headwords(*(part.to(device) for part in parts))
