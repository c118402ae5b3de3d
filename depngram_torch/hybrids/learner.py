"""Estimating a hybrid's N-gram terms, and scoring each fold with those of the other folds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.dataset import Dataset
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.kneser_ney import estimate, estimate_pruned, thresholds_by_order
from depngram_torch.hybrids.batches import NgramScores
from depngram_torch.hybrids.model import H
from depngram_torch.hybrids.ngram_terms import NgramTerm, WordNgrams
from depngram_torch.protocol.learner import Learner, StateDict
from depngram_torch.runtime.device import Runtime

CPU = torch.device("cpu")


class NgramLearner(Learner[H]):
    """Has the word N-gram term. A subclass adds terms in `estimate_ngrams` and `ngram_terms`."""

    shares_work = True

    def __init__(self, settings: H, data: Dataset, runtime: Runtime) -> None:
        if settings.prune and settings.prune[0]:  # the pruned words become unknown
            counts = data.train.token_counts()
            left = (word for word in data.vocabulary.words if counts[word] > settings.prune[0])
            data = replace(data, vocabulary=Vocabulary(left))
        super().__init__(settings, data, runtime)
        self._ngrams: StateDict = {}

    def estimate_ngrams(self, corpus: Corpus, warn: bool) -> StateDict:
        words = self.kneser_ney(corpus, len(self.data.vocabulary), self.settings.order, warn)
        return words.tensors("ngrams.")

    def ngram_terms(self, tensors: StateDict) -> list[NgramTerm]:
        """The terms that have these results of `estimate_ngrams`."""
        return [WordNgrams(BackoffModel.from_tensors(tensors, "ngrams."))]

    def ngram_tensors(self) -> StateDict:
        """`estimate_ngrams` of the whole training set. These score dev, and are stored."""
        self._ngrams = self._ngrams or self.estimate_ngrams(self.train, warn=True)
        return self._ngrams

    def word_ngrams(self) -> BackoffModel:
        return self.ngram_terms(self.ngram_tensors())[0].ngrams

    def held_out_scores(self) -> NgramScores:
        """Each training sentence as the other folds' N-gram terms score it."""
        folds = torch.arange(len(self.train)) % self.settings.folds
        of_token = folds.repeat_interleave(self.train.lengths + 1)

        def held_out(fold: int) -> StateDict:
            others, own = (
                self.train.select(rows.nonzero()[:, 0]) for rows in (folds != fold, folds == fold)
            )
            terms = self.ngram_terms(self.estimate_ngrams(others, warn=False))
            return {"scores": NgramScores.of(terms, own).parts_and_masses}

        # The ranks divide the folds' models and the whole one among them.
        jobs: list[Callable[[], StateDict]] = [
            partial(held_out, k) for k in folds.unique().tolist()
        ]
        *found, whole = self.runtime.ranks.divide([*jobs, self.ngram_tensors], CPU)
        self._ngrams = {name: tensor.to(self.runtime.device) for name, tensor in whole.items()}
        parts = found[0]["scores"].shape[1]
        scores = torch.empty(2, parts, len(of_token), dtype=self.runtime.dtype)
        while found:
            places = (of_token == len(found) - 1).nonzero()[:, 0]
            scores.index_copy_(2, places, found.pop()["scores"])
        return NgramScores(self.train, scores)

    def kneser_ney(self, corpus: Corpus, symbols: int, order: int, warn: bool) -> BackoffModel:
        device, dtype = self.runtime.device, self.runtime.dtype
        if not any(self.settings.prune):
            return estimate(corpus, symbols, order, device, dtype, warn)
        thresholds = [0, *thresholds_by_order(self.settings.prune, order)[1:]]
        return estimate_pruned(corpus, symbols, thresholds, device, dtype, warn)[0]
