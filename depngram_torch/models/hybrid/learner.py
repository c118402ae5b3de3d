"""Training the hybrid by cross-validated EM. The N-gram model is held out in the same folds."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart.executor import expectations, log_totals
from depngram_torch.chart.right_edge import RightEdge
from depngram_torch.counts.expected import default_weights
from depngram_torch.counts.interpolated import Estimate
from depngram_torch.counts.keys import total_by
from depngram_torch.models.dependency.batching import capacity_for
from depngram_torch.models.dependency.cross_validation import CrossValidated, Indexed, fold_rows
from depngram_torch.models.dependency.indexing import Indexer, bare_table
from depngram_torch.models.dependency.learner import WORKING_BYTES
from depngram_torch.models.dependency.parameters import Parameters, uniform_floor
from depngram_torch.models.dependency.tallying import Posteriors
from depngram_torch.models.hybrid.edges import DEPTH, Edges, edges_for
from depngram_torch.models.hybrid.held_out import NgramLearner
from depngram_torch.models.hybrid.mixture import Mixed, gate_shape, mix
from depngram_torch.models.hybrid.model import HybridModel
from depngram_torch.models.hybrid.ngram_term import NgramTerm
from depngram_torch.models.hybrid.settings import HybridSettings
from depngram_torch.models.learner import Budget, Stage, State
from depngram_torch.text.batches import Batch
from depngram_torch.text.vocabulary import BOS


class HybridLearner(NgramLearner[HybridSettings]):
    def budgets(self) -> list[Budget]:
        return [Budget("hybrid", 10)]

    def memory_needed(self) -> int:
        pairs, settings = self.slots(RightEdge) // 2, self.settings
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


class _Em(CrossValidated):
    dev_passes = 20

    def __init__(self, learner: HybridLearner) -> None:
        self.runtime = runtime = learner.runtime
        settings, size = learner.settings, len(learner.data.vocabulary)
        term, capacity = learner.held_out_term(), capacity_for(RightEdge, runtime.device)
        folds = [
            term.batches(rows, capacity)
            for rows in fold_rows(learner.train, settings.folds, runtime)
        ]
        term = NgramTerm.of(learner.ngrams, learner.dev)
        dev = term.batches(runtime.ranks.share(len(learner.dev)), capacity)
        indexer = Indexer(bare_table(size, runtime.device), self.shape, runtime)
        indexer.grow([batch for fold in folds for batch in fold], DEPTH)
        dev, *folds = map(indexer.looked_up, (dev, *folds))
        gate = torch.full(gate_shape(settings.order), 0.5, dtype=torch.float64)
        weights = torch.cat([default_weights(DEPTH + 1).flatten(), gate.flatten()])
        data = Indexed(indexer.table, folds, dev, learner.train.words, learner.dev.words)
        floor = uniform_floor(size, (BOS,), runtime)
        super().__init__(data, floor, weights.to(runtime.device), runtime)

    def shape(self, length: int) -> Edges:
        return edges_for(length, self.runtime.device)

    def first_posteriors(self, fold: int, batch: Batch) -> Posteriors:
        edges = self.shape(batch.length)
        ones = self.floor.new_ones(len(edges.words), len(batch.rows))
        half = ones * math.log(0.5)
        return _posteriors(edges, Mixed(edges.log_factors(0 * ones, half, half), ones), batch)

    def posteriors(self, batch: Batch, gathered: Estimate, weights: Tensor) -> Posteriors:
        edges = self.shape(batch.length)
        return _posteriors(edges, mix(edges, batch, gathered, self.floor, weights), batch)

    def log_probs(self, batch: Batch, gathered: Estimate, weights: Tensor) -> Tensor:
        edges = self.shape(batch.length)
        factors = mix(edges, batch, gathered, self.floor, weights).factors
        return log_totals(edges.plan, factors, batch.lengths)


def _posteriors(edges: Edges, mixed: Mixed, batch: Batch) -> Posteriors:
    log_probs, used = expectations(edges.plan, mixed.factors, batch.lengths)
    pairs, top = len(edges.words), edges.layout.top
    takes = used[:pairs]
    stops = pad(used[pairs:], (0, 0, 2 * pairs - len(used), 0))
    decisions = torch.stack([stops, takes * (edges.heads > 0)[:, None]], dim=1)
    by_context = total_by(top.context, decisions, len(top.shorter_context))
    return Posteriors(log_probs, takes * mixed.share, by_context)
