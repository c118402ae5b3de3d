"""A batch with what the count table knows of its factors."""

from dataclasses import dataclass

from torch import Tensor

from depngram_torch.corpus.batches import NONE, Batch


@dataclass(frozen=True)
class IndexedBatch(Batch):
    longest_link: int | None = None  # in its chart
    heads: Tensor = NONE  # [length + 2]: of the trees that a model learns from
    given: Tensor = NONE  # [length + 2]: the heads of `data.trees`, which EM keeps fixed
    # For each depth, the count table's numbers for the chart's factors, and their expected counts.
    contexts: tuple[Tensor, ...] = ()
    events: tuple[Tensor, ...] = ()
    counts: tuple[Tensor, ...] = ()
    unpruned: tuple[Tensor, ...] = ()  # masks of the next depth's contexts and events that are kept
