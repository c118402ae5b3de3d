"""Cross-validated EM: each fold's E-step uses the other folds' counts.

No sentence can then reward its own accidents, and Kneser-Ney smoothing sits inside the loop.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from depngram_torch.counts.expected import (
    WEIGHTS_A_DEPTH,
    ExpectedCounts,
    Ladder,
    Tallies,
    named_smoothing,
)
from depngram_torch.counts.interpolated import Estimate
from depngram_torch.counts.table import CountTable
from depngram_torch.models.dependency.indexing import indexed
from depngram_torch.models.dependency.parameters import Parameters
from depngram_torch.models.dependency.shapes import Shape
from depngram_torch.models.dependency.tallying import Posteriors, add_to, tally
from depngram_torch.models.learner import Stage, State, Step
from depngram_torch.models.tuning import tune
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.batches import Batch, map_batches
from depngram_torch.text.corpus import Corpus


def fold_rows(corpus: Corpus, folds: int, runtime: Runtime) -> list[Tensor]:
    """This rank's sentences in each fold."""
    return [runtime.ranks.share(len(corpus), fold, folds) for fold in range(folds)]


def fold_estimate(state: State, fold: int) -> Estimate:
    return Estimate.from_tensors(state, f"fold{fold}.")


@dataclass
class Indexed:
    """Batches that `Layout.look_up` has been through."""

    table: CountTable
    folds: list[list[Batch]]
    dev: list[Batch]
    train_words: int
    dev_words: int


class CrossValidated(Stage):
    """The weights are one vector: four for each depth's smoothing, then any of the model's own."""

    dev_passes = 12

    def __init__(self, data: Indexed, floor: Tensor, weights: Tensor, runtime: Runtime) -> None:
        self.data, self.floor, self.untuned, self.runtime = data, floor, weights, runtime
        self.ladder = Ladder(data.table)

    @abstractmethod
    def shape(self, length: int) -> Shape: ...

    @abstractmethod
    def first_posteriors(self, fold: int, batch: Batch) -> Posteriors:
        """The E-step that EM starts from."""

    @abstractmethod
    def posteriors(self, batch: Batch, gathered: Estimate, weights: Tensor) -> Posteriors: ...

    @abstractmethod
    def log_probs(self, batch: Batch, gathered: Estimate, weights: Tensor) -> Tensor: ...

    def start(self) -> State:
        folds = range(len(self.data.folds))
        tallies = [self._tallied(fold, partial(self.first_posteriors, fold))[1] for fold in folds]
        return self._held_out_estimates(tallies, self.untuned)

    def step(self, state: State, iteration: int) -> Step:
        folds, weights = range(len(self.data.folds)), state["weights"]
        totals, tallies = zip(*(self.expect(state, fold) for fold in folds), strict=True)
        state.clear()
        weights, dev, result = self._maximise(tallies, weights)
        train = math.exp(-float(sum(totals)) / self.data.train_words)
        scalars = named_smoothing(self.smoothing(weights))
        return Step(self._held_out_estimates(tallies, weights), result, train, dev, scalars)

    def expect(self, state: State, fold: int) -> tuple[Tensor, Tallies]:
        """One fold's log-likelihood and tallies."""
        estimate, weights = fold_estimate(state, fold), state["weights"].to(self.runtime.dtype)

        def posteriors(batch: Batch) -> Posteriors:
            gathered = self.shape(batch.length).layout.gather(estimate, batch)
            return self.posteriors(batch, gathered, weights)

        return self._tallied(fold, posteriors)

    def smoothing(self, weights: Tensor) -> Tensor:
        depths = self.data.table.depth + 1
        return weights[: depths * WEIGHTS_A_DEPTH].view(depths, -1).to(self.runtime.dtype)

    def _tallied(self, fold: int, expect: Callable[[Batch], Posteriors]) -> tuple[Tensor, Tallies]:
        table, ranks = self.data.table, self.runtime.ranks
        tallies = Tallies.zeros(table)
        log_likelihood = self.floor.new_zeros((), dtype=torch.float64)

        def of_batch(batch: Batch) -> tuple[Tensor, list[tuple[Tensor, Tensor, Tensor]]]:
            found = expect(batch)
            layout = self.shape(batch.length).layout
            return found.log_probs.double().sum(), tally(found, layout, batch, table, tallies)

        for total, additions in map_batches(of_batch, self.data.folds[fold], self.runtime.device):
            log_likelihood += total
            add_to(additions)
        # Summed before they are rounded: tuning would magnify what each rank rounded off.
        rounded = [ranks.sum_(tensor).to(self.runtime.dtype) for tensor in tallies.flat()]
        return ranks.sum_(log_likelihood), Tallies.of(rounded)

    def _maximise(
        self, tallies: Sequence[Tallies], weights: Tensor
    ) -> tuple[Tensor, float | None, State]:
        """The model of all the folds, with its weights tuned on dev."""
        data, dev = self.data, None
        counts = self.ladder.counts(Tallies.sum(tallies))

        def with_counts(batch: Batch) -> Batch:
            found = counts.at(*self.shape(batch.length).layout.found(batch))
            return batch.having(batch.columns | found.tensors())

        def dev_log_probs(batch: Batch, trial: Tensor) -> Tensor:
            found = ExpectedCounts.from_tensors(batch.columns)
            return self.log_probs(batch, found.smoothed(self.smoothing(trial)), trial)

        if data.dev_words:
            batches = indexed(with_counts, data.dev, self.runtime)
            weights, dev = tune(
                dev_log_probs, batches, weights, data.dev_words, self.runtime, self.dev_passes
            )
        estimate = counts.smoothed(self.smoothing(weights))
        return weights, dev, Parameters(data.table, estimate, self.floor, weights).tensors()

    def _held_out_estimates(self, tallies: Sequence[Tallies], weights: Tensor) -> State:
        state = {"weights": weights}
        for fold in range(len(tallies)):
            counts = self.ladder.counts(Tallies.sum([*tallies[:fold], *tallies[fold + 1 :]]))
            state |= counts.smoothed(self.smoothing(weights)).tensors(f"fold{fold}.")
            del counts
        return state
