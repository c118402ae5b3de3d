"""The `model.*` keys of `hybrid_neural`."""

from dataclasses import dataclass

from depngram_torch.models.hybrid.settings import HybridSettings
from depngram_torch.settings import at_least, within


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
        at_least("model.size", self.size, 1)
        at_least("model.context", self.context, 1)
        within("model.dropout", self.dropout, 0, 0.99)
        within("model.learning_rate", self.learning_rate, 0, 1)
        within("model.weight_decay", self.weight_decay, 0, 10)
        at_least("model.batch_words", self.batch_words, 1)
