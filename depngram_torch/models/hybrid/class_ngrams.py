"""p(class | the classes before it) · p(word | class), as in Brown et al. (1992)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.counts.backoff_queries import BackoffQueries, NgramState, on_host
from depngram_torch.counts.ngrams import Tokens
from depngram_torch.hybrids.ngram_terms import NgramTerm, NgramTermQueries
from depngram_torch.models.hybrid.classes import WordClasses
from depngram_torch.runtime.indexing import take

NGRAM_BITS = 30  # about what an N-gram of classes should hold


def class_order(classes: int, word_order: int) -> int:
    """Fewer classes get longer N-grams: 5 for 64, 4 for 256 and 3 for 1,024."""
    return min(round(NGRAM_BITS / math.log2(classes)), word_order)


@dataclass(frozen=True)
class ClassNgrams(NgramTerm):
    """`ngrams` is a Kneser-Ney model of the classes. The term is one part, of mass 1."""

    classes: WordClasses

    @property
    def size(self) -> int:
        return 1

    def parts(self, corpus: Corpus) -> Tensor:
        tokens, of_word = Tokens.of(corpus, self.ngrams.device), self.classes.of_word
        classes = Tokens(take(of_word, tokens.words), tokens.sentences, tokens.positions)
        history = list(classes.history(self.ngrams.order - 1))
        probs = self.ngrams.log_probs(history, classes.words).exp_()
        probs *= take(self.classes.shares, tokens.words)
        return torch.stack([probs, torch.ones_like(probs)])[:, None]

    def queries(self) -> NgramTermQueries:
        return _ClassQueries(self)


class _ClassQueries(NgramTermQueries):
    def __init__(self, term: ClassNgrams) -> None:
        self.ngrams = BackoffQueries(term.ngrams)
        self.of_word, self.shares = on_host(term.classes.of_word), on_host(term.classes.shares)
        self._of_word, self._shares = self.of_word.data, self.shares.data

    def masses(self, state: NgramState) -> list[float]:
        return [1.0]

    def step(self, state: NgramState, word: int) -> tuple[list[float], int, NgramState]:
        log_prob, length, following = self.ngrams.step(state, self._of_word[word])
        return [math.exp(log_prob) * self._shares[word]], length, following

    def along(self, state: NgramState, words: Sequence[int]) -> NDArray[np.float64]:
        totals = np.array(self.ngrams.running_totals(state, map(self._of_word.__getitem__, words)))
        found = np.ones((2, 1, len(words)))
        found[0, 0] = np.exp(totals[1:] - totals[:-1]) * self.shares.take(words)
        return found

    def distribution(self, state: NgramState, scales: Sequence[float]) -> NDArray[np.float64]:
        by_class = self.ngrams.mixture(state, [scales[0]] * self.ngrams.order)
        return by_class.take(self.of_word) * self.shares
