"""The `model.*` keys of `hybrid`."""

from dataclasses import dataclass
from typing import Literal

from depngram_torch.errors import UserError
from depngram_torch.hybrids.settings import HybridSettings
from depngram_torch.settings import at_least, spell

LARGE_TEXT, LARGE_THRESHOLD = 4_000_000, 0.2  # words, and their `min_pair_count`
MOST_CLASSES = 4096  # finding them takes a table of all pairs of classes


@dataclass(frozen=True)
class CountedSettings(HybridSettings):
    init: Literal["uniform", "trees"] = "uniform"
    min_pair_count: float | None = None
    classes: tuple[int, ...] = (64, 256, 1024)

    def __post_init__(self) -> None:
        super().__post_init__()
        at_least("model.min_pair_count", self.min_pair_count, 0)
        if not all(2 <= size <= MOST_CLASSES for size in self.classes):
            raise UserError(
                f"model.classes={spell(self.classes)} is not allowed; give numbers of classes "
                f"from 2 to {MOST_CLASSES}, such as [64,256], or [] for none."
            )

    def threshold(self, words: int) -> float:
        """`min_pair_count` for a text of this size. A small one has less to save."""
        if self.min_pair_count is None:
            return LARGE_THRESHOLD * min(1, words / LARGE_TEXT)
        return self.min_pair_count
