"""Training the hybrid: held-out N-gram models, then cross-validated EM."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart.planned.executor import expectations
from depngram_torch.chart.planned.plan import plan_for
from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.expected import WEIGHTS_A_DEPTH, default_weights
from depngram_torch.counts.interpolated import Estimate, Parameters, uniform_floor
from depngram_torch.counts.keys import take, total_by
from depngram_torch.counts.kneser_ney import estimate
from depngram_torch.models.dependency.batch import IndexedBatch
from depngram_torch.models.dependency.cross_validation import (
    CrossValidatedEm,
    Posteriors,
    with_given_trees,
)
from depngram_torch.models.dependency.factors import Factors
from depngram_torch.models.dependency.indexing import bare_table
from depngram_torch.models.dependency.memory import (
    distinct_events,
    factor_count,
    frequent_events,
    host_bytes,
    remedies,
)
from depngram_torch.models.dependency.pruning import rarer_pairs
from depngram_torch.models.hybrid.factors import (
    DEPTH,
    NgramTerm,
    chart_rows,
    gate_shape,
    mix,
    pair_factors,
    pairs_of,
)
from depngram_torch.models.hybrid.model import CountedSettings, HybridModel, HybridSettings
from depngram_torch.protocol.learner import Budget, Learner, MemoryEstimate, Stage, StateDict
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.vocabulary import BOS

H = TypeVar("H", bound=HybridSettings)

LINK_BONUS = 3.0  # nats, at the start, for two words that a given tree links either way


class NgramLearner(Learner[H]):
    shares_work = True

    @cached_property
    def ngrams(self) -> BackoffModel:
        """Of the whole training set: the one that dev is scored with, and that is stored."""
        return self._estimate(self.train, warn=True)

    def held_out_term(self) -> NgramTerm:
        """Each training sentence as the other folds' N-gram model scores it."""
        folds = torch.arange(len(self.train)) % self.settings.folds
        of_token = folds.repeat_interleave(self.train.lengths + 1)

        def held_out(fold: int) -> StateDict:
            others, own = (
                self.train.select(rows.nonzero()[:, 0]) for rows in (folds != fold, folds == fold)
            )
            return {"orders": NgramTerm.of(self._estimate(others, warn=False), own).orders}

        # The ranks divide the folds' models and the whole one among them.
        jobs = [partial(held_out, fold) for fold in folds.unique().tolist()]
        *found, whole = self.runtime.ranks.divide(
            [*jobs, lambda: self.ngrams.tensors()], torch.device("cpu")
        )
        self.ngrams = BackoffModel.from_tensors(
            {name: tensor.to(self.runtime.device) for name, tensor in whole.items()}
        )
        orders = torch.empty(2, self.settings.order, len(of_token), dtype=self.runtime.dtype)
        while found:
            places = (of_token == len(found) - 1).nonzero()[:, 0]
            orders.index_copy_(2, places, found.pop()["orders"])
        return NgramTerm(self.train, orders)

    def _estimate(self, corpus: Corpus, warn: bool) -> BackoffModel:
        size, runtime = len(self.data.vocabulary), self.runtime
        return estimate(corpus, size, self.settings.order, runtime.device, runtime.dtype, warn)


class HybridLearner(NgramLearner[CountedSettings]):
    def budgets(self) -> list[Budget]:
        return [Budget("hybrid", 10, fewest=0)]

    def memory(self) -> MemoryEstimate:
        settings, tokens = self.settings, self.train.words + len(self.train)
        pairs = factor_count(self.train, settings.grammar) // 2
        events = distinct_events(self, pairs, 2) + distinct_events(self, pairs, 3)
        if threshold := settings.threshold(self.train.words):
            events = min(events, 2 * frequent_events(self.train, threshold))
        # The N-gram models are estimated before EM begins, and only one of them is kept.
        during_em = 12 * settings.order * tokens + (100 + 24 * settings.folds) * events
        window = [] if settings.window else [("window", CountedSettings.window)]
        orders = [("order", order) for order in range(settings.order - 1, 2, -1)]
        return MemoryEstimate(
            device=max((100 + 30 * settings.order) * tokens, during_em),
            host=host_bytes(self, 9 * pairs + (45 + 9 * settings.order) * tokens),
            remedies=f"raise model.min_pair_count, {remedies(settings.order)}",
            savings=[*window, *rarer_pairs(threshold), *orders],
        )

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        return _Em(self)

    def model(self, kept: Sequence[StateDict]) -> HybridModel:
        weights = _in_force(kept[-1]["weights"], self.settings)
        parts = Parameters.from_tensors(kept[-1] | {"weights": weights}), self.ngrams
        return HybridModel(self.settings, self.data.vocabulary, self.data.preprocessing, *parts)


@lru_cache(maxsize=128)
def _start_posteriors(grammar: RightEdge, device: torch.device, dtype: torch.dtype) -> Tensor:
    """[factors, 1], when every head stops half the time and gives all words alike.

    Later words then say nothing of earlier decisions, so these serve every shorter sentence too.
    """
    zeros = torch.zeros(grammar.pairs().shape[1], 1, dtype=dtype, device=device)
    rows = chart_rows(grammar, zeros, zeros + math.log(0.5), zeros + math.log(0.5))
    lengths = torch.tensor([grammar.length], device=device)
    return expectations(plan_for(grammar, device), rows, lengths)[1]


def _in_force(weights: Tensor, settings: CountedSettings) -> Tensor:
    """Without a head, the dependency term has no weight, and the gate ignores the valence."""
    if settings.head:
        return weights
    smoothing, gate = weights.tensor_split([(DEPTH + 1) * WEIGHTS_A_DEPTH])
    orders = gate.view(gate_shape(settings.order))[0, :-1].flatten()
    never = torch.full_like(gate[: gate_shape(settings.order)[2]], 0.5)
    never[0] = 1e-30
    return torch.cat([smoothing, orders, never, orders, never])


class _Em(CrossValidatedEm):
    dev_passes = 20
    imbalance = 0.25  # the E-step is so quick that saving, and adding up a split fold, cost as much

    def __init__(self, learner: HybridLearner) -> None:
        super().__init__(learner, learner.settings.folds)
        settings, size, runtime = learner.settings, len(learner.data.vocabulary), self.runtime
        self.settings, self.floor = settings, uniform_floor(size, (BOS,), runtime)
        term, device, ranks = learner.held_out_term(), runtime.device, runtime.ranks
        folds = [settings.batches(term, rows, device) for rows in self.rows]
        if settings.init == "trees":
            folds = with_given_trees(folds, learner)
        term = NgramTerm.of(learner.ngrams, learner.dev)
        self.table = bare_table(size, device)
        threshold = settings.threshold(self.train_words)
        self.full_depth = 1 if threshold else 2
        self._grow(folds, DEPTH, threshold)
        # Whole batches, so that tuning rounds alike with any number of ranks. On GPUs their sizes
        # follow each card's free memory, so there the sentences are divided.
        if device.type == "cpu":
            dev = settings.batches(term, torch.arange(len(learner.dev)), device)
            dev = dev[ranks.rank :: ranks.size]
        else:
            dev = settings.batches(term, ranks.share(len(learner.dev)), device)
        self._look_up(folds, dev)
        gate = torch.full(gate_shape(settings.order), 0.5, dtype=torch.float64)
        weights = torch.cat([default_weights(DEPTH + 1).flatten(), gate.flatten()])
        self.untuned = weights.to(runtime.device)

    def factors(self, length: int) -> Factors:
        return pair_factors(self.settings.grammar(length), self.runtime.device)

    def first_posteriors(self, fold: int, batch: IndexedBatch) -> Posteriors:
        factors = self.factors(batch.length)
        grammar, words = self.settings.grammar(batch.length), factors.top.dependent
        if self.settings.init == "trees":
            heads = pairs_of(grammar, words.device)[0]
            linked = take(batch.heads, words) == heads[:, None]
            linked |= take(batch.heads, heads) == words[:, None]
            linked &= ((heads > 0)[:, None]) & (words[:, None] <= batch.lengths)
            half = self.floor.new_full(linked.shape, math.log(0.5))
            rows = chart_rows(grammar, LINK_BONUS * linked.to(half), half, half)
            return self._posteriors(batch, *expectations(factors.plan, rows, batch.lengths), 1)
        within = grammar.factors(words, words)[:, None] <= batch.lengths + 1
        used = _start_posteriors(grammar, self.floor.device, self.floor.dtype) * within
        return self._posteriors(batch, self.floor.new_zeros(len(batch.rows)), used, 1)

    def chart_input(self, batch: IndexedBatch, gathered: Estimate, weights: Tensor) -> Tensor:
        return self._mixed(batch, gathered, weights)[0]

    def posteriors(self, batch: IndexedBatch, gathered: Estimate, weights: Tensor) -> Posteriors:
        rows, share = self._mixed(batch, gathered, weights)
        log_probs, used = expectations(self.factors(batch.length).plan, rows, batch.lengths)
        return self._posteriors(batch, log_probs, used, share)

    def _mixed(
        self, batch: IndexedBatch, gathered: Estimate, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        grammar = self.settings.grammar(batch.length)
        return mix(grammar, batch, gathered, self.floor, _in_force(weights, self.settings))

    def _posteriors(
        self, batch: IndexedBatch, log_probs: Tensor, used: Tensor, share: Tensor | int
    ) -> Posteriors:
        factors = self.factors(batch.length)
        heads = pairs_of(self.settings.grammar(batch.length), used.device)[0]
        takes = used[: len(heads)]
        stops = pad(used[len(heads) :], (0, 0, 2 * len(heads) - len(used), 0))
        decisions = torch.stack([stops, takes * (heads > 0)[:, None]], dim=1)
        by_context = total_by(factors.top.context, decisions, len(factors.sides))
        return Posteriors(log_probs, takes * share, by_context)
