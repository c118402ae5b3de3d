"""The settings that the dependency N-gram models share."""

from dataclasses import dataclass

from torch import Tensor

from depngram_torch.chart.projective import Direction, Projective
from depngram_torch.errors import UserError
from depngram_torch.models.base import ModelSettings

# By order: about the longest sentence whose chart has ten million terms.
LENGTH_LIMITS = {2: 256, 3: 72, 4: 36, 5: 26, 6: 20, 7: 18, 8: 16}


def check_folds(folds: int) -> None:
    if folds < 2:
        raise UserError(f"model.folds={folds} leaves nothing to hold out; use 2 or more.")


@dataclass(frozen=True)
class ChainSettings(ModelSettings):
    order: int = 2
    direction: Direction = "both"

    def __post_init__(self) -> None:
        if self.order not in LENGTH_LIMITS:
            raise UserError(f"model.order={self.order} is out of range; use 2 to 8.")

    def length_limit(self) -> int:
        return LENGTH_LIMITS[self.order]

    def grammar(self, length: int) -> Projective:
        return Projective(length, self.order, self.direction, stops=True)

    def named_weights(self, weights: Tensor) -> dict[str, float]:
        """The tuned weights, for `metrics.json` and TensorBoard."""
        return {}
