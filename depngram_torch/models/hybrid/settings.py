"""The `model.*` keys of the hybrids."""

from dataclasses import dataclass
from typing import Literal

from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.counts.kneser_ney import check_thresholds
from depngram_torch.errors import UserError
from depngram_torch.protocol.model import ModelSettings
from depngram_torch.settings import at_least, spell, within

# Without a window time is cubic in the length. With one, the limit only catches a broken file.
UNBOUNDED_LIMIT, WINDOWED_LIMIT = 256, 100_000
LARGE_TEXT, LARGE_THRESHOLD = 4_000_000, 0.2  # words, and their `min_pair_count`
MOST_CLASSES = 4096  # finding them takes a table of all pairs of classes


@dataclass(frozen=True)
class HybridSettings(ModelSettings):
    """The keys that both hybrids have."""

    order: int = 5
    folds: int = 5
    head: bool = True
    window: int | None = 8
    prune: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        within("model.order", self.order, 2, 10)
        at_least("model.folds", self.folds, 2)
        within("model.window", self.window, 1, UNBOUNDED_LIMIT)
        check_thresholds(self.prune, self.order)

    def length_limit(self) -> int:
        return WINDOWED_LIMIT if self.window else UNBOUNDED_LIMIT

    def grammar(self, length: int) -> RightEdge:
        return RightEdge(length, self.window)


@dataclass(frozen=True)
class CountedSettings(HybridSettings):
    """The keys of `hybrid`, whose dependency terms are counted."""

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
