"""Batches that carry what the N-gram terms give each of their words."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.batches import NONE, Batch, bucket
from depngram_torch.corpus.vocabulary import BOS
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.indexing import make_batches
from depngram_torch.hybrids.ngram_terms import NgramTerm
from depngram_torch.hybrids.settings import HybridSettings

TOKENS_AT_ONCE = 1 << 22
CPU_FILL = 1 / 8  # with a window, padding costs little


@dataclass(frozen=True)
class NgramBatch(IndexedBatch):
    # [parts, length + 2]: what each part of the N-gram terms gives this word, and all words.
    parts: Tensor = NONE
    masses: Tensor = NONE


@dataclass
class NgramScores:
    """A corpus as the N-gram terms score it."""

    corpus: Corpus
    parts_and_masses: Tensor  # [2, parts, words + sentences], on the CPU

    @classmethod
    def of(cls, terms: Sequence[NgramTerm], corpus: Corpus) -> "NgramScores":
        pieces = (corpus.lengths + 1).cumsum(0) // TOKENS_AT_ONCE
        sizes = pieces.unique_consecutive(return_counts=True)[1].tolist() or [0]
        selected = map(corpus.select, torch.arange(len(corpus)).split(sizes))
        found = [torch.cat([term.parts(own).cpu() for term in terms], 1) for own in selected]
        return cls(corpus, torch.cat(found, 2))

    def batches(self, rows: Tensor, capacity: Callable[[int], int]) -> Sequence[NgramBatch]:
        """Batches of the sentences `rows`, with at most `capacity(length)` sentences in each."""
        buckets = bucket(self.corpus.lengths, rows, capacity)
        return [self._add_scores(batch.with_tokens(self.corpus)) for batch in buckets]

    def chart_batches(
        self, rows: Tensor, settings: HybridSettings, device: torch.device
    ) -> list[IndexedBatch]:
        """Batches of the sentences `rows`, each as large as its chart allows."""
        fill = CPU_FILL if settings.window else 0
        batches = make_batches(self.corpus, rows, settings.grammar, device, fill)
        return list(map(self._add_scores, batches))

    def _add_scores(self, batch: Batch) -> NgramBatch:
        """The batch with `<s>` first, and with its `parts` and `masses`."""
        batch.tokens[0] = BOS
        positions = (torch.arange(batch.length + 2)[:, None] - 1).clamp_(min=0)
        places = self.corpus.starts[batch.rows] + batch.rows + positions.minimum(batch.lengths)
        parts, masses = self.parts_and_masses[:, :, places]
        return batch.extended(NgramBatch, parts=parts, masses=masses)
