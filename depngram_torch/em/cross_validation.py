"""Cross-validated EM: each fold's E-step uses the other folds' counts.

No sentence can then reward its own accidents, and Kneser-Ney smoothing sits inside the loop.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import or_
from typing import Any

import torch
from torch import Tensor

from depngram_torch.chart.planned.executor import log_totals
from depngram_torch.corpus.batches import map_batches
from depngram_torch.counts.expected import (
    WEIGHTS_A_DEPTH,
    Continuations,
    ExpectedCounts,
    Statistics,
    add_columns,
    named_smoothing,
    occurrences,
)
from depngram_torch.counts.interpolated import Estimate, Parameters
from depngram_torch.counts.table import CountTable
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.factors import Factors
from depngram_torch.em.indexing import FactorsOf, grow, indexed
from depngram_torch.em.pruning import grow_frequent
from depngram_torch.em.tuning import tune
from depngram_torch.protocol.learner import Learner, Stage, StateDict, Step
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.indexing import total_by

Addition = tuple[Tensor, Tensor, Tensor]  # totals[:, places] += values


@dataclass
class Posteriors:
    """What the E-step finds in one batch."""

    log_probs: Tensor  # [batch]: ln P(S)
    words: Tensor  # [top events, batch]: that the dependency term generated this word
    decisions: Tensor  # [top contexts, 2, batch]: that the head stopped, or went on


def fold_estimate(state: StateDict, fold: int) -> Estimate:
    return Estimate.from_tensors(state, f"fold{fold}.")


def takers_of(folds: list[int], ranks: int, imbalance: float) -> list[Tensor]:
    """For folds of these sizes, the rank that takes each sentence.

    Ranks take them fold after fold, so that most folds' sums need no adding up. If no fold is
    split, rank 0 has the fewest, since it also saves.
    """
    count, sentences = len(folds), sum(folds)
    if math.ceil(count / ranks) * ranks > count * (1 + imbalance):
        return list((torch.arange(sentences) * ranks // sentences).split(folds))
    return [torch.full((size,), ((k + 1) * ranks - 1) // count) for k, size in enumerate(folds)]


def fill_table(
    table: CountTable,
    depth: int,
    batches: Sequence[IndexedBatch],
    factors_of: FactorsOf,
    start: Callable[[IndexedBatch], Posteriors],
    threshold: float,
    runtime: Runtime,
) -> None:
    """From the head on, the table gets only what the `start` expects `threshold` times."""
    grow(table, 1 if threshold else depth, batches, factors_of, runtime)

    def expected(batch: IndexedBatch) -> tuple[Tensor, Tensor]:
        found = start(batch)
        return found.words, found.decisions[:, 0]

    while table.depth < depth:
        grow_frequent(table, batches, factors_of, expected, threshold, runtime)


def additions_to(
    sums: Statistics,
    found: Posteriors,
    batch: IndexedBatch,
    table: CountTable,
    factors: Factors,
    full_depth: int,
) -> list[Addition]:
    """A word counts at the deepest depth that has its event, and a decision at every depth."""
    additions: list[Addition] = []
    words, decisions, depths = found.words, found.decisions, factors.depths
    for depth in reversed(range(table.depth + 1)):
        at, events, contexts = depths[depth], batch.events[depth], batch.contexts[depth]
        by_kind = decisions.transpose(0, 1).flatten(1).double()
        additions.append((sums.decisions[depth], contexts.flatten(), by_kind))
        if depth == 0:
            break
        below = depths[depth - 1]
        decisions = total_by(at.shorter_context, decisions, len(below.shorter_context))
        if depth > full_depth:
            pruned = words * (events == len(table.events[depth]))
            additions.append((sums.words[depth], *occurrences(events, words - pruned)))
            lost = total_by(at.context, pruned, len(at.shorter_context)).view(1, -1).double()
            additions.append((sums.pruned[depth][None], contexts.flatten(), lost))
            words = total_by(at.shorter_event, pruned, len(below.context))
        elif depth == full_depth:
            additions.append((sums.words[depth], *occurrences(events, words)))
    return additions


class CrossValidatedEm(Stage):
    """A subclass sets the fields below, and writes the E-step of one batch."""

    table: CountTable
    folds: list[list[IndexedBatch]]  # this rank's, looked up in the table, as `dev` is
    dev: list[IndexedBatch]
    floor: Tensor
    untuned: Tensor  # the weights: four for each depth's smoothing, then any of the model's own
    full_depth: int  # the table has every training event up to this depth
    dev_passes = 12
    imbalance = 0.0  # how far above an even share a rank may go, so that no fold is split

    def __init__(self, learner: Learner[Any], folds: int) -> None:
        self.runtime = learner.runtime
        self.train_words, self.dev_words = learner.train.words, learner.dev.words
        count, ranks = len(learner.train), self.runtime.ranks
        rows = [torch.arange(count)[fold::folds] for fold in range(folds)]
        takers = takers_of([len(own) for own in rows], ranks.size, self.imbalance)
        self.rows = [own[taker == ranks.rank] for own, taker in zip(rows, takers, strict=True)]
        self.takers = [taker.unique().tolist() or [0] for taker in takers]

    @abstractmethod
    def factors_of(self, batch: IndexedBatch) -> Factors: ...

    @abstractmethod
    def look_up(self, batch: IndexedBatch) -> IndexedBatch:
        """The batch with the table's numbers."""

    @abstractmethod
    def first_posteriors(self, fold: int, batch: IndexedBatch) -> Posteriors:
        """The E-step that EM starts from."""

    @abstractmethod
    def chart_input(self, batch: IndexedBatch, gathered: Estimate, weights: Tensor) -> Tensor:
        """[factors, batch] log-probabilities, from the batch's entries of an estimate."""

    @abstractmethod
    def posteriors(
        self, batch: IndexedBatch, gathered: Estimate, weights: Tensor
    ) -> Posteriors: ...

    @cached_property
    def continuations(self) -> Continuations:
        return Continuations(self.table)

    def start(self) -> StateDict:
        return self._held_out_estimates(self._first_sums(), self.untuned)

    def at_start(self, state: StateDict) -> Step:
        return self._m_step(self._first_sums(), state["weights"])

    def step(self, state: StateDict, iteration: int) -> Step:
        folds, weights = range(len(self.folds)), state["weights"]
        found = [self.e_step(state, fold) for fold in folds]
        state.clear()
        log_likelihood, sums = self._over_ranks(found)
        train = math.exp(-log_likelihood / self.train_words)
        return replace(self._m_step(sums, weights), train=train)

    def e_step(self, state: StateDict, fold: int) -> tuple[Tensor, Statistics]:
        """The log-likelihood and sufficient statistics of this rank's part of one fold."""
        estimate, weights = fold_estimate(state, fold), state["weights"].to(self.runtime.dtype)

        def posteriors(batch: IndexedBatch) -> Posteriors:
            return self.posteriors(batch, estimate.at(batch.events, batch.contexts), weights)

        return self._summed(fold, posteriors)

    def smoothing(self, weights: Tensor) -> Tensor:
        depths = self.table.depth + 1
        return weights[: depths * WEIGHTS_A_DEPTH].view(depths, -1).to(self.runtime.dtype)

    def _index(self, folds: list[list[IndexedBatch]], dev: list[IndexedBatch]) -> None:
        """Empties `folds`, so that each fold's old batches are freed as its new ones are made."""
        self.folds, self.dev = [], indexed(self.look_up, dev, self.runtime)
        while folds:
            self.folds.append(indexed(self.look_up, folds.pop(0), self.runtime))

    def _first_sums(self) -> list[Statistics]:
        folds = range(len(self.folds))
        found = [self._summed(fold, partial(self.first_posteriors, fold)) for fold in folds]
        return self._over_ranks(found)[1]

    def _summed(
        self, fold: int, find: Callable[[IndexedBatch], Posteriors]
    ) -> tuple[Tensor, Statistics]:
        log_likelihood = self.floor.new_zeros((), dtype=torch.float64)
        # A shared fold is rounded later: tuning would magnify what each rank rounded off.
        dtype = torch.float64 if len(self.takers[fold]) > 1 else self.runtime.dtype
        if not self.folds[fold]:
            return log_likelihood, Statistics.zeros(self.table, dtype)
        sums = Statistics.zeros(self.table)

        def of_batch(batch: IndexedBatch) -> tuple[Tensor, list[Addition]]:
            found = find(batch)
            return found.log_probs.double().sum(), self._additions(found, batch, sums)

        for total, additions in map_batches(of_batch, self.folds[fold], self.runtime.device):
            log_likelihood += total
            for addition in additions:  # in this thread alone, so that the order is fixed
                add_columns(*addition)
        return log_likelihood, Statistics.of([tensor.to(dtype) for tensor in sums.flat()])

    def _over_ranks(self, found: list[tuple[Tensor, Statistics]]) -> tuple[float, list[Statistics]]:
        """The corpus's log-likelihood, and each whole fold's statistics. Empties `found`."""
        ranks, sums = self.runtime.ranks, []
        log_likelihood = sum(ranks.sum_(torch.stack([total for total, _ in found])).tolist())
        for first, *others in self.takers:
            share = ranks.sum_ if others else partial(ranks.broadcast_, source=first)
            own = found.pop(0)[1].flat()
            sums.append(Statistics.of([share(tensor).to(self.runtime.dtype) for tensor in own]))
        return log_likelihood, sums

    def _additions(
        self, found: Posteriors, batch: IndexedBatch, sums: Statistics
    ) -> list[Addition]:
        return additions_to(sums, found, batch, self.table, self.factors_of(batch), self.full_depth)

    def _m_step(self, sums: Sequence[Statistics], weights: Tensor) -> Step:
        """The model of all the folds, with its weights tuned on dev, and each fold's estimate."""
        weights, dev, result = self._whole_model(Statistics.sum(sums), weights)
        scalars = named_smoothing(self.smoothing(weights))
        return Step(self._held_out_estimates(sums, weights), result, dev=dev, scalars=scalars)

    def _whole_model(
        self, sums: Statistics, weights: Tensor
    ) -> tuple[Tensor, float | None, StateDict]:
        counts, dev = self.continuations.counts(sums), None

        def with_counts(batch: IndexedBatch) -> IndexedBatch:
            return replace(batch, counts=counts.at(batch.events, batch.contexts).flat())

        def dev_log_probs(batch: IndexedBatch, trial: Tensor) -> Tensor:
            gathered = ExpectedCounts.of(batch.counts).smoothed(self.smoothing(trial))
            plan = self.factors_of(batch).plan
            return log_totals(plan, self.chart_input(batch, gathered, trial), batch.lengths)

        if self.dev_words:
            batches = indexed(with_counts, self.dev, self.runtime)
            weights, dev = tune(
                dev_log_probs, batches, weights, self.dev_words, self.runtime, self.dev_passes
            )
        estimate = counts.smoothed(self.smoothing(weights))
        return weights, dev, Parameters(self.table, estimate, self.floor, weights).tensors()

    def _held_out_estimates(self, sums: Sequence[Statistics], weights: Tensor) -> StateDict:
        def without(fold: int) -> StateDict:
            counts = self.continuations.counts(Statistics.sum([*sums[:fold], *sums[fold + 1 :]]))
            return counts.smoothed(self.smoothing(weights)).tensors(f"fold{fold}.")

        jobs = [partial(without, fold) for fold in range(len(sums))]
        return reduce(
            or_, self.runtime.ranks.divide(jobs, self.runtime.device), {"weights": weights}
        )
