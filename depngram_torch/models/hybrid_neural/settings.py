"""The `model.*` keys of `hybrid_neural`, and the defaults that follow the corpus's size."""

from dataclasses import dataclass, replace
from typing import Self

from depngram_torch.models.hybrid.settings import HybridSettings
from depngram_torch.settings import at_least, within

MILLION = 1_000_000


@dataclass(frozen=True)
class NeuralSettings(HybridSettings):
    """A key that is None is set by `for_corpus`, so a trained model's settings have none."""

    folds: int = 10
    window: int | None = 6
    lstm: bool = True
    size: int | None = None
    context: int = 2
    dropout: float | None = None
    ngram_dropout: float = 0.5
    learning_rate: float = 0.008
    weight_decay: float = 0.1
    batch_words: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        at_least("model.size", self.size, 1)
        at_least("model.context", self.context, 1)
        within("model.dropout", self.dropout, 0, 0.99)
        within("model.ngram_dropout", self.ngram_dropout, 0, 0.99)
        within("model.learning_rate", self.learning_rate, 0, 1)
        within("model.weight_decay", self.weight_decay, 0, 10)
        at_least("model.batch_words", self.batch_words, 1)

    def for_corpus(self, words: int) -> Self:
        """More training words get a larger network, larger batches and less dropout."""
        scale = words / MILLION
        chosen = {
            "size": 32 * round(between(3, 6 * scale**0.25, 10)),
            "dropout": round(between(0.1, 0.25 * scale**-0.25, 0.4), 2),
            "batch_words": 100 * round(between(5, 15 * scale**0.33, 40)),
        }
        unset = {key: value for key, value in chosen.items() if getattr(self, key) is None}
        return replace(self, **unset)  # type: ignore[arg-type]


def between(lowest: float, value: float, highest: float) -> float:
    return max(lowest, min(value, highest))
