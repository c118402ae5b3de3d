"""The `model.*` keys that both hybrids have."""

from dataclasses import dataclass

from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.counts.kneser_ney import check_thresholds
from depngram_torch.protocol.model import ModelSettings
from depngram_torch.settings import at_least, within

# Without a window time is cubic in the length. With one, the limit only catches a broken file.
UNBOUNDED_LIMIT, WINDOWED_LIMIT = 256, 100_000


@dataclass(frozen=True)
class HybridSettings(ModelSettings):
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
