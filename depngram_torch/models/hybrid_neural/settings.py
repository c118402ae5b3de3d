"""The `model.*` keys of `hybrid_neural`."""

from dataclasses import dataclass

from depngram_torch.errors import UserError
from depngram_torch.models.hybrid.model import HybridSettings


@dataclass(frozen=True)
class NeuralSettings(HybridSettings):
    folds: int = 10
    head: bool = True
    size: int = 192
    context: int = 2
    dropout: float = 0.3
    learning_rate: float = 0.004
    weight_decay: float = 0.1
    batch_words: int = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("size", "context", "learning_rate", "batch_words"):
            if getattr(self, name) <= 0:
                raise UserError(
                    f"model.{name}={getattr(self, name)} is too small; use more than 0."
                )
        if not 0 <= self.dropout < 1:
            raise UserError(f"model.dropout={self.dropout} is out of range; use 0 to under 1.")
        if self.weight_decay < 0:
            raise UserError(f"model.weight_decay={self.weight_decay} is negative; use 0 or more.")
