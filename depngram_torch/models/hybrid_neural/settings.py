"""The `model.*` keys of `hybrid_neural`."""

from dataclasses import dataclass

from depngram_torch.hybrids.settings import HybridSettings
from depngram_torch.learning.epochs import NetworkSettings
from depngram_torch.settings import at_least, within


@dataclass(frozen=True)
class NeuralSettings(NetworkSettings, HybridSettings):
    folds: int = 10
    window: int | None = 6
    lstm: bool = True
    context: int = 2
    ngram_dropout: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_network()
        at_least("model.context", self.context, 1)
        within("model.ngram_dropout", self.ngram_dropout, 0, 0.99)
