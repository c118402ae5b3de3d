"""Training the hybrid: word classes, held-out N-gram models, then cross-validated EM."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.dataset import Dataset
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.interpolated import Parameters
from depngram_torch.counts.kneser_ney import estimate, estimate_pruned, thresholds_by_order
from depngram_torch.counts.table import listed, numbered
from depngram_torch.em.memory import (
    distinct_events,
    factor_count,
    frequent_events,
    host_bytes,
    remedies,
)
from depngram_torch.em.pruning import rarer_pairs
from depngram_torch.models.hybrid.base import H
from depngram_torch.models.hybrid.batches import NgramScores
from depngram_torch.models.hybrid.classes import induce
from depngram_torch.models.hybrid.em import HybridEm
from depngram_torch.models.hybrid.mixture import Terms
from depngram_torch.models.hybrid.model import HybridModel
from depngram_torch.models.hybrid.settings import CountedSettings
from depngram_torch.models.hybrid.terms.class_ngrams import class_order
from depngram_torch.protocol.learner import Budget, Learner, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.indexing import take
from depngram_torch.runtime.threads import side_by_side

CPU = torch.device("cpu")


class NgramLearner(Learner[H]):
    """What both hybrids do: estimate the N-gram terms, and score each fold with the others'."""

    shares_work = True

    def __init__(self, settings: H, data: Dataset, runtime: Runtime) -> None:
        if settings.prune and settings.prune[0]:  # the pruned words become unknown
            counts = data.train.token_counts()
            left = (word for word in data.vocabulary.words if counts[word] > settings.prune[0])
            data = replace(data, vocabulary=Vocabulary(left))
        super().__init__(settings, data, runtime)
        self._terms: Terms | None = None

    def terms(self, classes: Sequence[tuple[Tensor, int]] = ()) -> Terms:
        """Of the whole training set: those that dev is scored with, and that are stored.

        `classes` has each class term's `WordClasses.of_word` and order.
        """
        self._terms = self._terms or self._estimated(self.train, classes, warn=True)
        return self._terms

    def held_out_scores(self, classes: Sequence[tuple[Tensor, int]] = ()) -> NgramScores:
        """Each training sentence as the other folds' N-gram terms score it."""
        folds = torch.arange(len(self.train)) % self.settings.folds
        of_token = folds.repeat_interleave(self.train.lengths + 1)

        def held_out(fold: int) -> StateDict:
            others, own = (
                self.train.select(rows.nonzero()[:, 0]) for rows in (folds != fold, folds == fold)
            )
            terms = self._estimated(others, classes, warn=False)
            return {"scores": NgramScores.of(terms.ngram, own).parts_and_masses}

        # The ranks divide the folds' models and the whole one among them.
        jobs: list[Callable[[], StateDict]] = [
            partial(held_out, k) for k in folds.unique().tolist()
        ]
        jobs.append(lambda: self.terms(classes).tensors())
        *found, whole = self.runtime.ranks.divide(jobs, CPU)
        on_device = {name: tensor.to(self.runtime.device) for name, tensor in whole.items()}
        self._terms = Terms.from_tensors(on_device, self.settings.head)
        scores = torch.empty(2, sum(self._terms.sizes), len(of_token), dtype=self.runtime.dtype)
        while found:
            places = (of_token == len(found) - 1).nonzero()[:, 0]
            scores.index_copy_(2, places, found.pop()["scores"])
        return NgramScores(self.train, scores)

    def _estimated(
        self, corpus: Corpus, classes: Sequence[tuple[Tensor, int]], warn: bool
    ) -> Terms:
        words = self._kneser_ney(corpus, len(self.data.vocabulary), self.settings.order, warn)
        # A few classes have no rare N-grams of the lowest orders, which is no cause for a warning.
        of_classes = [
            self._kneser_ney(
                Corpus(take(of_word.cpu(), corpus.ids), corpus.lengths),
                int(of_word.max()) + 1,
                order,
                False,
            )
            for of_word, order in classes
        ]
        on_device = [of_word.to(self.runtime.device) for of_word, _ in classes]
        return Terms(words, of_classes, on_device, self.settings.head)

    def _kneser_ney(self, corpus: Corpus, symbols: int, order: int, warn: bool) -> BackoffModel:
        device, dtype = self.runtime.device, self.runtime.dtype
        if not any(self.settings.prune):
            return estimate(corpus, symbols, order, device, dtype, warn)
        thresholds = [0, *thresholds_by_order(self.settings.prune, order)[1:]]
        return estimate_pruned(corpus, symbols, thresholds, device, dtype, warn)[0]


class HybridLearner(NgramLearner[CountedSettings]):
    def budgets(self) -> list[Budget]:
        if not self.settings.classes:
            return [Budget("hybrid", 10, fewest=0)]
        return [Budget("classes", 1, adjustable=False), Budget("hybrid", 7, fewest=0)]

    def memory(self) -> MemoryEstimate:
        settings, tokens = self.settings, self.train.words + len(self.train)
        pairs = factor_count(self.train, settings.grammar) // 2
        events = distinct_events(self, pairs, 2) + distinct_events(self, pairs, 3)
        if threshold := settings.threshold(self.train.words):
            events = min(events, 2 * frequent_events(self.train, threshold))
        orders = [class_order(size, settings.order) for size in settings.classes]
        terms = 2 if orders and settings.head else 1
        # The second dependency term has at most a key for each valence and three classes.
        events += (terms - 1) * min(events, 2 * min(settings.classes, default=0) ** 3)
        # The N-gram models are estimated before EM begins, and only the whole text's are kept.
        ngrams = (12 * settings.order + 6 * sum(orders)) * tokens
        during_em = ngrams + (100 + 24 * settings.folds) * events
        index = 9 * terms * pairs + (45 + 9 * (settings.order + len(orders))) * tokens
        window = [] if settings.window else [("window", CountedSettings.window)]
        lower = [("order", order) for order in range(settings.order - 1, 2, -1)]
        return MemoryEstimate(
            device=max((100 + 30 * settings.order) * tokens, during_em),
            host=host_bytes(self, index),
            remedies=f"raise model.min_pair_count, {remedies(settings.order)}",
            savings=[*window, *rarer_pairs(threshold), *lower],
        )

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        if self.settings.classes and not kept:
            return _ClassInduction(self)
        held_out = self.held_out_scores(self._classes(kept))
        return HybridEm(self, self.terms(), held_out)

    def model(self, kept: Sequence[StateDict]) -> HybridModel:
        terms = self.terms(self._classes(kept))
        weights = torch.cat([own.flatten() for own in terms.split_weights(kept[-1]["weights"])])
        parts = Parameters.from_tensors(kept[-1] | {"weights": weights}), terms
        return HybridModel(self.settings, self.data.vocabulary, self.data.preprocessing, *parts)

    def _classes(self, kept: Sequence[StateDict]) -> list[tuple[Tensor, int]]:
        orders = [class_order(size, self.settings.order) for size in self.settings.classes]
        return list(zip(listed("classes", kept[0]), orders, strict=True)) if orders else []


class _ClassInduction(Stage):
    """A stage of its own, so that a resumed run keeps its classes, whatever the machine rounds."""

    def __init__(self, learner: HybridLearner) -> None:
        self.learner = learner

    def start(self) -> StateDict:
        return {}

    def step(self, state: StateDict, iteration: int) -> Step:
        learner, runtime = self.learner, self.learner.runtime

        def induced(seed: int) -> StateDict:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(seed)
                found = induce(
                    learner.train, learner.data.vocabulary.words, learner.settings.classes
                )
            return numbered("classes", found)

        # On one thread, so that the classes are the same with any number of threads and ranks.
        (result,) = runtime.ranks.divide(
            [lambda: next(side_by_side(induced, [runtime.seed % 2**64], CPU))], CPU
        )
        return Step({}, result)
