"""The settings that the dependency N-gram models share."""

from dataclasses import dataclass

from torch import Tensor

from depngram_torch.chart.projective import Direction, Projective
from depngram_torch.models.base import ModelSettings
from depngram_torch.settings import within

# By order: about the longest sentence whose chart has ten million terms.
LENGTH_LIMITS = {2: 256, 3: 72, 4: 36, 5: 26, 6: 20, 7: 18, 8: 16}


@dataclass(frozen=True)
class ChainSettings(ModelSettings):
    order: int = 2
    direction: Direction = "both"

    def __post_init__(self) -> None:
        within("model.order", self.order, min(LENGTH_LIMITS), max(LENGTH_LIMITS))

    def length_limit(self) -> int:
        return LENGTH_LIMITS[self.order]

    def grammar(self, length: int) -> Projective:
        return Projective(length, self.order, self.direction, stops=True)

    def named_weights(self, weights: Tensor) -> dict[str, float]:
        """The tuned weights, for `metrics.json` and TensorBoard."""
        return {}
