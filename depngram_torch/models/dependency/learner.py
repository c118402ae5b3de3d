"""What the learners of the chart's models share."""

from collections.abc import Callable

import torch

from depngram_torch.chart.projective import Projective
from depngram_torch.chart.right_edge import RightEdge
from depngram_torch.models.base import S
from depngram_torch.models.learner import Learner

WORKING_BYTES = 400 << 20  # charts in flight, and keys waiting to be merged


class ChartLearner(Learner[S]):
    shares_work = True

    def slots(self, grammar: Callable[[int], Projective | RightEdge]) -> int:
        """About how many factors the training set has."""
        lengths, counts = torch.stack(self.train.lengths.unique(return_counts=True)).tolist()
        sized = zip(lengths, counts, strict=True)
        return sum(count * grammar(length).factor_estimate() for length, count in sized)

    def distinct_events(self, slots: int, order: int) -> int:
        """About how many of them differ, by a power law that fits English text."""
        repeats = max(1.0, self.train.words / 2000) ** (0.28 / (order - 1) ** 1.2)
        return min(int(slots / repeats), (2 * len(self.data.vocabulary)) ** order)

    def memory_remedies(self) -> str:
        return "lower model.order or data.max_length, or raise data.min_count"
