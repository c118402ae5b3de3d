"""Training the hybrid: held-out N-gram models, then cross-validated EM."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart.executor import expectations
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.expected import default_weights
from depngram_torch.counts.interpolated import Estimate, Parameters, uniform_floor
from depngram_torch.counts.keys import total_by
from depngram_torch.counts.kneser_ney import estimate
from depngram_torch.models.dependency.cross_validation import CrossValidatedEm, Posteriors
from depngram_torch.models.dependency.em import WORKING_BYTES, ChartLearner
from depngram_torch.models.dependency.factors import Factors
from depngram_torch.models.dependency.indexing import bare_table, capacity_for, grow, looked_up
from depngram_torch.models.hybrid.factors import (
    DEPTH,
    NgramTerm,
    chart_rows,
    gate_shape,
    mix,
    pair_factors,
    pairs_of,
)
from depngram_torch.models.hybrid.model import HybridModel, HybridSettings
from depngram_torch.models.learner import Budget, Stage, State
from depngram_torch.text.batches import Batch
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.vocabulary import BOS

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


class HybridLearner(NgramLearner[HybridSettings]):
    def budgets(self) -> list[Budget]:
        return [Budget("hybrid", 10)]

    def memory_needed(self) -> int:
        pairs, settings = self.factor_count(self.settings.grammar) // 2, self.settings
        events = self.distinct_events(pairs, 2) + self.distinct_events(pairs, 3)
        return (
            WORKING_BYTES + self.ngram_memory() + 16 * pairs + (100 + 24 * settings.folds) * events
        )

    def memory_remedies(self) -> str:
        return "lower data.max_length or model.folds, or raise data.min_count"

    def stage(self, kept: Sequence[State], iterations: int) -> Stage:
        return _Em(self)

    def model(self, kept: Sequence[State]) -> HybridModel:
        parts = Parameters.from_tensors(kept[-1]), self.ngrams
        return HybridModel(self.settings, self.data.vocabulary, self.data.preprocessing, *parts)


class _Em(CrossValidatedEm):
    dev_passes = 20

    def __init__(self, learner: HybridLearner) -> None:
        super().__init__(learner)
        settings, size, runtime = learner.settings, len(learner.data.vocabulary), self.runtime
        self.grammar, self.floor = settings.grammar, uniform_floor(size, (BOS,), runtime)
        term, capacity = learner.held_out_term(), capacity_for(self.grammar, runtime.device)
        folds = [
            term.batches(runtime.ranks.share(len(learner.train), fold, settings.folds), capacity)
            for fold in range(settings.folds)
        ]
        term = NgramTerm.of(learner.ngrams, learner.dev)
        dev = term.batches(runtime.ranks.share(len(learner.dev)), capacity)
        self.table = bare_table(size, runtime.device)
        grow(self.table, DEPTH, [batch for fold in folds for batch in fold], self.factors, runtime)
        self.dev, *self.folds = (
            looked_up(self.table, batches, self.factors, runtime) for batches in (dev, *folds)
        )
        gate = torch.full(gate_shape(settings.order), 0.5, dtype=torch.float64)
        weights = torch.cat([default_weights(DEPTH + 1).flatten(), gate.flatten()])
        self.untuned = weights.to(runtime.device)

    def factors(self, length: int) -> Factors:
        return pair_factors(self.grammar(length), self.runtime.device)

    def first_posteriors(self, fold: int, batch: Batch) -> Posteriors:
        """Every word is as likely under every head, and every head stops half the time."""
        ones = self.floor.new_ones(len(self.factors(batch.length).top.context), len(batch.rows))
        half = ones * math.log(0.5)
        rows = chart_rows(self.grammar(batch.length), 0 * ones, half, half)
        return self._posteriors(batch, rows, ones)

    def chart_input(self, batch: Batch, gathered: Estimate, weights: Tensor) -> Tensor:
        return mix(self.grammar(batch.length), batch, gathered, self.floor, weights)[0]

    def posteriors(self, batch: Batch, gathered: Estimate, weights: Tensor) -> Posteriors:
        mixed = mix(self.grammar(batch.length), batch, gathered, self.floor, weights)
        return self._posteriors(batch, *mixed)

    def _posteriors(self, batch: Batch, rows: Tensor, share: Tensor) -> Posteriors:
        factors = self.factors(batch.length)
        heads = pairs_of(self.grammar(batch.length), rows.device)[0]
        log_probs, used = expectations(factors.plan, rows, batch.lengths)
        takes = used[: len(heads)]
        stops = pad(used[len(heads) :], (0, 0, 2 * len(heads) - len(used), 0))
        decisions = torch.stack([stops, takes * (heads > 0)[:, None]], dim=1)
        by_context = total_by(factors.top.context, decisions, len(factors.sides))
        return Posteriors(log_probs, takes * share, by_context)
