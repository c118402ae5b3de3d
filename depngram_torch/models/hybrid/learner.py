"""Training the hybrid: word classes, held-out N-gram models, then cross-validated EM."""

from collections.abc import Sequence

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.counts.interpolated import Parameters
from depngram_torch.counts.table import listed, numbered
from depngram_torch.em.memory import (
    distinct_events,
    factor_count,
    frequent_events,
    host_bytes,
    remedies,
)
from depngram_torch.em.pruning import higher_pair_thresholds
from depngram_torch.hybrids.learner import CPU, NgramLearner
from depngram_torch.hybrids.ngram_terms import NgramTerm
from depngram_torch.models.hybrid.class_ngrams import class_order
from depngram_torch.models.hybrid.classes import induce
from depngram_torch.models.hybrid.em import HybridEm
from depngram_torch.models.hybrid.mixture import Terms
from depngram_torch.models.hybrid.model import HybridModel
from depngram_torch.models.hybrid.settings import CountedSettings
from depngram_torch.protocol.learner import Budget, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.runtime.indexing import take
from depngram_torch.runtime.threads import side_by_side


class HybridLearner(NgramLearner[CountedSettings]):
    classes: Sequence[Tensor] = ()  # each class term's `WordClasses.of_word`, once they are induced

    def estimate_ngrams(self, corpus: Corpus, warn: bool) -> StateDict:
        tensors = super().estimate_ngrams(corpus, warn) | numbered("classes", self.classes)
        for number, of_word in enumerate(self.classes):
            text = Corpus(take(of_word.cpu(), corpus.ids), corpus.lengths)
            order = class_order(self.settings.classes[number], self.settings.order)
            # A few classes have no rare N-grams of the lowest orders, which is no cause to warn.
            ngrams = self.kneser_ney(text, int(of_word.max()) + 1, order, warn=False)
            tensors |= ngrams.tensors(f"class_ngrams{number}.")
        return tensors

    def ngram_terms(self, tensors: StateDict) -> list[NgramTerm]:
        return Terms.from_tensors(tensors, self.settings.head).ngram

    def terms(self) -> Terms:
        return Terms.from_tensors(self.ngram_tensors(), self.settings.head)

    def budgets(self) -> list[Budget]:
        if not self.settings.classes:
            return [Budget("hybrid", 10, fewest=0)]
        return [Budget("classes", 1, adjustable=False), Budget("hybrid", 7, fewest=0)]

    def memory(self) -> MemoryEstimate:
        settings, tokens = self.settings, self.train.words + len(self.train)
        pairs = factor_count(self.train.lengths, settings.grammar) // 2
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
            savings=[*window, *higher_pair_thresholds(threshold), *lower],
        )

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        if self.settings.classes and not kept:
            return _ClassInduction(self)
        self._take_classes(kept)
        held_out = self.held_out_scores()
        return HybridEm(self, self.terms(), held_out)

    def model(self, kept: Sequence[StateDict]) -> HybridModel:
        self._take_classes(kept)
        terms = self.terms()
        weights = torch.cat([own.flatten() for own in terms.split_weights(kept[-1]["weights"])])
        parts = Parameters.from_tensors(kept[-1] | {"weights": weights}), terms
        return HybridModel(self.settings, self.data.vocabulary, self.data.preprocessing, *parts)

    def _take_classes(self, kept: Sequence[StateDict]) -> None:
        if self.settings.classes:
            self.classes = [own.to(self.runtime.device) for own in listed("classes", kept[0])]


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
