"""Lee & Choi's probabilistic dependency grammar: order 2 with no stops and no smoothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from depngram_torch.chart.projective import Projective
from depngram_torch.counts.interpolated import Estimate, Interpolation, Parameters
from depngram_torch.counts.keys import with_missing
from depngram_torch.errors import UserError
from depngram_torch.models.base import Draws
from depngram_torch.models.dependency.em import WORKING_BYTES, ChartLearner, Em
from depngram_torch.models.dependency.indexing import bare_table
from depngram_torch.models.dependency.model import DependencyModel, DependencySettings
from depngram_torch.models.learner import Budget, Stage, State, Step
from depngram_torch.models.registry import Family
from depngram_torch.settings import at_least


@dataclass(frozen=True)
class PdgSettings(DependencySettings):
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        if self.order != 2:
            raise UserError("model=pdg has order 2 only; for more ancestors use model=depngram.")
        at_least("model.tolerance", self.tolerance, 0)

    def grammar(self, length: int) -> Projective:
        return Projective(length, 2, self.direction)


class PdgModel(DependencyModel[PdgSettings]):
    kind = "pdg"
    measure = "entropy"

    def _draws(self, seed: int, max_length: int) -> Draws:
        raise self.cannot("draw sentences, since it has no stops", "depngram")


class PdgLearner(ChartLearner[PdgSettings]):
    def budgets(self) -> list[Budget]:
        return [Budget("order2", 200)]

    def memory_needed(self) -> int:
        factors = self.factor_count(self.settings.grammar)
        return WORKING_BYTES + 4 * factors + 40 * self.distinct_events(factors, 2)

    def memory_remedies(self) -> str:
        return "lower data.max_length or raise data.min_count"

    def stage(self, kept: Sequence[State], iterations: int) -> Stage:
        return _Reestimation(self)

    def model(self, kept: Sequence[State]) -> PdgModel:
        return PdgModel.trained(self, kept[-1])


class _Reestimation(Stage):
    def __init__(self, learner: PdgLearner) -> None:
        self.learner, runtime = learner, learner.runtime
        self.table = bare_table(len(learner.data.vocabulary), runtime.device)
        self.em = Em(self.table, learner.train, learner.settings.grammar, runtime)

    def start(self) -> State:
        keys, types = self.table.events[-1], len(self.learner.train.ids.unique())
        uniform = torch.full_like(keys, 1 / types, dtype=self.learner.runtime.dtype)
        return {"probs": with_missing(uniform, 0), "entropy": torch.tensor(math.inf).double()}

    def step(self, state: State, iteration: int) -> Step:
        log_likelihood, counts = self.em.e_step(state["probs"])
        probs, _ = self.em.m_step(counts)
        entropy = -log_likelihood / math.log(2) / self.learner.train.words
        words = Interpolation(
            [*(probs.new_zeros(len(keys) + 1) for keys in self.table.events[:-1]), probs],
            [probs.new_zeros(len(keys) + 1) for keys in self.table.contexts],
        )
        floor = probs.new_zeros(len(self.learner.data.vocabulary))
        estimate = Estimate(words, Interpolation([], []))
        return Step(
            state={"probs": probs, "entropy": entropy},
            result=Parameters(self.table, estimate, floor, probs.new_zeros(0)).tensors(),
            train=float(entropy),
            settled=abs(float(state["entropy"]) - float(entropy)) < self.learner.settings.tolerance,
        )


FAMILY = Family(PdgSettings, PdgModel, PdgLearner)
