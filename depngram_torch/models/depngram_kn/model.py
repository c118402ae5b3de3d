"""The settings of `depngram_kn`. It scores as any dependency N-gram model does."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from depngram_torch.chart.projective import Projective
from depngram_torch.counts.expected import named_smoothing
from depngram_torch.models.dependency.model import DependencyModel
from depngram_torch.models.dependency.settings import ChainSettings
from depngram_torch.settings import at_least, within

Init = Literal["uniform", "chain", "harmonic", "trees"]


@dataclass(frozen=True)
class DepngramKnSettings(ChainSettings):
    init: Init | None = None
    folds: int = 4
    prune: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        at_least("model.folds", self.folds, 2)
        within("model.prune", self.prune, 0, 1)

    @property
    def start(self) -> Init:
        return self.init or ("uniform" if self.order == 2 else "chain")

    def grammar(self, length: int) -> Projective:
        return Projective(length, self.order, self.direction, stops=True, valence=True)

    def named_weights(self, weights: Tensor) -> dict[str, float]:
        return named_smoothing(weights)


class DepngramKnModel(DependencyModel[DepngramKnSettings]):
    kind = "depngram_kn"
