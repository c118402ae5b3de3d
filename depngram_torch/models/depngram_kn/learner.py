"""Training `depngram_kn`: order 2 first, and each higher order from the posteriors of the last."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart.executor import expectations, log_totals
from depngram_torch.counts.expected import WEIGHTS_A_DEPTH, default_weights
from depngram_torch.counts.interpolated import Estimate
from depngram_torch.counts.keys import take, total_by
from depngram_torch.models.dependency.batching import batches_of
from depngram_torch.models.dependency.cross_validation import (
    CrossValidated,
    Indexed,
    fold_estimate,
    fold_rows,
)
from depngram_torch.models.dependency.indexing import Indexer, bare_table, indexed
from depngram_torch.models.dependency.learner import WORKING_BYTES, ChartLearner
from depngram_torch.models.dependency.parameters import Parameters, uniform_floor
from depngram_torch.models.dependency.shapes import Chains, chains_for
from depngram_torch.models.dependency.tallying import Posteriors
from depngram_torch.models.depngram_kn.model import DepngramKnModel, DepngramKnSettings
from depngram_torch.models.depngram_kn.starts import given_heads, start_scores
from depngram_torch.models.learner import Budget, Stage, State, Step
from depngram_torch.text.batches import Batch
from depngram_torch.text.vocabulary import BOS, EOS


class DepngramKnLearner(ChartLearner[DepngramKnSettings]):
    def budgets(self) -> list[Budget]:
        orders = range(2, self.settings.order + 1)
        first = 3 if self.settings.start == "chain" else 12  # the chain has little left to learn
        return [Budget(f"order{order}", first if order == 2 else 2) for order in orders]

    def memory_needed(self) -> int:
        settings = self.settings
        slots = self.slots(settings.grammar)
        events = self.distinct_events(self.slots(replace(settings, order=2).grammar), 2)
        if settings.order > 2:
            likely = self.train.words / max(settings.prune, 1e-9) ** 0.5
            events += self.distinct_events(int(min(slots, likely)), settings.order)
        return (
            WORKING_BYTES
            + 7 * slots // self.runtime.ranks.size
            + (100 + 24 * settings.folds) * events
        )

    def memory_remedies(self) -> str:
        return "lower model.order or data.max_length, or raise model.prune or data.min_count"

    def stage(self, kept: Sequence[State], iterations: int) -> Stage:
        return _Order(self, len(kept) + 2, kept[-1] if kept else None)

    def model(self, kept: Sequence[State]) -> DepngramKnModel:
        return DepngramKnModel.trained(self, kept[-1])


class _Order(CrossValidated):
    def __init__(self, learner: DepngramKnLearner, order: int, lower: State | None) -> None:
        self.settings, self.start_from = (
            replace(learner.settings, order=order),
            learner.settings.start,
        )
        self.lower, self.is_last = lower, order == learner.settings.order
        self.runtime = runtime = learner.runtime
        size, device = len(learner.data.vocabulary), runtime.device
        self.floor = uniform_floor(size, (BOS, EOS), runtime)
        table = bare_table(size, device) if lower is None else Parameters.from_tensors(lower).table
        self.indexer = Indexer(table, self.shape, runtime)

        weights, grammar = default_weights(order + 1).flatten().to(device), self.settings.grammar
        folds = [
            batches_of(learner.train, rows, grammar, device)
            for rows in fold_rows(learner.train, self.settings.folds, runtime)
        ]
        if lower is None:
            self._index_all(learner, [batch for fold in folds for batch in fold])
        else:
            weights[:-WEIGHTS_A_DEPTH] = lower["weights"]
            folds = self._index_likely(folds)
        # One at a time, so that each fold's old batches are freed as its new ones are made.
        folds = [self.indexer.looked_up(folds.pop(0)) for _ in range(len(folds))]
        dev = batches_of(learner.dev, runtime.ranks.share(len(learner.dev)), grammar, device)
        words = learner.train.words, learner.dev.words
        data = Indexed(table, folds, self.indexer.looked_up(dev), *words)
        super().__init__(data, self.floor, weights, runtime)

    def shape(self, length: int) -> Chains:
        return chains_for(self.settings.grammar(length), self.runtime.device)

    def first_posteriors(self, fold: int, batch: Batch) -> Posteriors:
        chains = self.shape(batch.length)
        if self.lower is not None:
            gathered = chains.layout.gather(fold_estimate(self.lower, fold), batch)
            return self.posteriors(batch, gathered, self.lower["weights"])
        scores = start_scores(self.start_from, chains, batch)
        return _posteriors(chains, scores.to(self.runtime.dtype), batch)

    def posteriors(self, batch: Batch, gathered: Estimate, weights: Tensor) -> Posteriors:
        chains = self.shape(batch.length)
        return _posteriors(chains, chains.log_factors(gathered, self.floor, batch["tokens"]), batch)

    def log_probs(self, batch: Batch, gathered: Estimate, weights: Tensor) -> Tensor:
        chains = self.shape(batch.length)
        factors = chains.log_factors(gathered, self.floor, batch["tokens"])
        return log_totals(chains.plan, factors, batch.lengths)

    def step(self, state: State, iteration: int) -> Step:
        step = super().step(state, iteration)
        # The next order starts from the folds' estimates.
        return step if self.is_last else replace(step, result=step.state | step.result)

    def _index_all(self, learner: DepngramKnLearner, batches: list[Batch]) -> None:
        if self.start_from == "trees":
            heads = given_heads(learner.data.train, learner.train.lengths)
            for batch in batches:
                padded = heads.padded(batch.rows, 0)
                batch.columns["heads"] = pad(padded, (0, 0, 1, batch.length + 1 - len(padded)))
        self.indexer.grow(batches, self.settings.order)

    def _index_likely(self, folds: list[list[Batch]]) -> list[list[Batch]]:
        """Index only the chains whose posterior under the order below reaches `prune`."""
        folds = [
            indexed(partial(self._marked, k), fold, self.runtime) for k, fold in enumerate(folds)
        ]
        batches = [batch for fold in folds for batch in fold]
        self.indexer.deepen(
            batches, lambda batch: (batch["likely_contexts"], batch["likely_events"])
        )
        for batch in batches:
            del batch.columns["likely_contexts"], batch.columns["likely_events"]
        return folds

    def _marked(self, fold: int, batch: Batch) -> Batch:
        chains, table, below = self.shape(batch.length), self.indexer.table, self.settings.order - 1
        batch, top = chains.layout.look_up(table, batch), chains.layout.top
        found = self.first_posteriors(fold, batch)
        contexts, events = chains.used(below + 1, batch.lengths)
        # What the order below has pruned stays pruned.
        contexts &= take(
            batch[f"contexts{below}"] < len(table.contexts[below]), top.shorter_context
        )
        events &= take(batch[f"events{below}"] < len(table.events[below]), top.shorter_event)
        contexts &= found.decisions.sum(1) >= self.settings.prune
        events &= found.words >= self.settings.prune
        return batch.having(batch.columns | {"likely_contexts": contexts, "likely_events": events})


def _posteriors(chains: Chains, factors: Tensor, batch: Batch) -> Posteriors:
    log_probs, used = expectations(chains.plan, factors, batch.lengths)
    top, is_word = chains.layout.top, chains.dependent > 0
    contexts = len(top.shorter_context)
    decisions = total_by(2 * top.context + is_word, used, 2 * contexts).view(contexts, 2, -1)
    decisions *= chains.chooses[:, None, None]
    return Posteriors(log_probs, used * is_word[:, None], decisions)
