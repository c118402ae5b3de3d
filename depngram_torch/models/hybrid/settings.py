"""The `model.*` keys of `hybrid`."""

from dataclasses import dataclass

from depngram_torch.models.base import ModelSettings
from depngram_torch.settings import at_least, within


@dataclass(frozen=True)
class HybridSettings(ModelSettings):
    order: int = 5
    folds: int = 5

    def __post_init__(self) -> None:
        within("model.order", self.order, 2, 10)
        at_least("model.folds", self.folds, 2)

    def length_limit(self) -> int:
        return 256
