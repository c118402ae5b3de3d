"""What the two trained hybrids share."""

from typing import TypeVar

from torch import Tensor

from depngram_torch.chart.planned.right_edge import LONGEST_SENTENCE
from depngram_torch.em.charted import ChartModel
from depngram_torch.hybrids.columns import token_log_probs
from depngram_torch.hybrids.settings import HybridSettings
from depngram_torch.scoring.models import LeftToRightModel
from depngram_torch.text.sentence import Sentence

H = TypeVar("H", bound=HybridSettings)


class RightEdgeModel(ChartModel[H], LeftToRightModel[H]):
    """A model whose trees grow in reading order, so that it parses and scores word by word."""

    one_derivation_a_tree = False

    @property
    def length_limit(self) -> int | None:
        """Capped at the chart's longest sentence, so that a longer line is just skipped."""
        return self._length_limit

    @length_limit.setter
    def length_limit(self, limit: int | None) -> None:
        self._length_limit = min(limit or LONGEST_SENTENCE, LONGEST_SENTENCE)

    def _token_log_probs(self, sentences: list[Sentence]) -> Tensor:
        return token_log_probs(self, sentences)
