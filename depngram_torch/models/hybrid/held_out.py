"""The N-gram models that a hybrid is trained with."""

from functools import cached_property
from typing import TypeVar

import torch

from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.kneser_ney import estimate
from depngram_torch.models.dependency.learner import ChartLearner
from depngram_torch.models.hybrid.ngram_term import NgramTerm
from depngram_torch.models.hybrid.settings import HybridSettings
from depngram_torch.text.corpus import Corpus

H = TypeVar("H", bound=HybridSettings)


class NgramLearner(ChartLearner[H]):
    @cached_property
    def ngrams(self) -> BackoffModel:
        """Of the whole training set: the one that dev is scored with, and that is stored."""
        return self._estimate(self.train, warn=self.runtime.ranks.writes)

    def held_out_term(self) -> NgramTerm:
        """Each training sentence as the other folds' N-gram model scores it."""
        folds = torch.arange(len(self.train)) % self.settings.folds
        of_token = folds.repeat_interleave(self.train.lengths + 1)
        orders = torch.empty(2, self.settings.order, len(of_token), dtype=self.runtime.dtype)
        for fold in folds.unique():
            others, own = (
                self.train.select(rows.nonzero()[:, 0]) for rows in (folds != fold, folds == fold)
            )
            ngrams = self._estimate(others, warn=False)
            orders[:, :, of_token == fold] = NgramTerm.of(ngrams, own).orders
        return NgramTerm(self.train, orders)

    def ngram_memory(self) -> int:
        return (self.train.words + len(self.train)) * (100 + 50 * self.settings.order)

    def _estimate(self, corpus: Corpus, warn: bool) -> BackoffModel:
        size, runtime = len(self.data.vocabulary), self.runtime
        return estimate(corpus, size, self.settings.order, runtime.device, runtime.dtype, warn)
