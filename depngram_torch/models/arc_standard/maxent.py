"""A maximum-entropy classifier over sparse features."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from depngram_torch.counts.keys import distinct, ranges, take

FREQUENT = 50  # a feature seen this often has a weight for every class


@dataclass(frozen=True)
class Design:
    """Where the weights of a batch of examples are."""

    rows: Tensor  # [examples, templates]: rows of the dense block
    cells: Tensor  # [terms]: example * classes + class, for each weight of a rare feature
    weights: Tensor  # [terms]: its place in the weight vector


class Layout:
    """The weight vector: a dense block for frequent features, then the rest.

    A rare feature has weights only for the classes that it was seen with. Dense rows for all would
    take some 50 times the memory. The block's row 0 stays zero, and stands for "not frequent".
    """

    def __init__(self, frequent: Tensor, pairs: Tensor, features: int, classes: int) -> None:
        self.frequent = frequent
        self.pairs = pairs  # sorted: feature * classes + class
        self.classes = classes
        self.dense_size = (len(frequent) + 1) * classes
        sizes = torch.bincount(pairs // classes, minlength=features + 1)
        rows = torch.zeros_like(sizes)
        rows[frequent] = torch.arange(1, len(frequent) + 1, device=rows.device)
        # Side by side, since a look-up that misses the cache should do so once.
        self._entries = torch.stack([rows, sizes.cumsum(0) - sizes, sizes], 1).int()
        self._pair_classes = (pairs % classes).int()

    @classmethod
    def observe(cls, examples: Tensor, outcomes: Tensor, features: int, classes: int) -> Self:
        is_frequent = torch.bincount(examples.flatten(), minlength=features) >= FREQUENT
        pairs = (examples.long() * classes + outcomes[:, None])[~take(is_frequent, examples)]
        return cls(is_frequent.nonzero()[:, 0], distinct(pairs), features, classes)

    def __len__(self) -> int:
        return self.dense_size + len(self.pairs)

    def design(self, examples: Tensor) -> Design:
        rows, starts, sizes = take(self._entries, examples.flatten()).T.contiguous()
        slots, pairs = ranges(starts, sizes)
        cells = (slots // examples.shape[1]) * self.classes + take(self._pair_classes, pairs)
        return Design(rows.view_as(examples), cells, pairs + self.dense_size)

    def dense(self, weights: Tensor) -> Tensor:
        return weights[: self.dense_size].view(-1, self.classes)

    def log_probs(self, weights: Tensor, design: Design, allowed: Tensor | None) -> Tensor:
        """[examples, classes], normalised over the classes that are `allowed`."""
        scores = embedding_bag(design.rows, self.dense(weights), mode="sum")
        scores.view(-1).index_add_(0, design.cells, take(weights, design.weights))
        if allowed is not None:
            scores.masked_fill_(~allowed, -math.inf)
        return scores.log_softmax(1)


@dataclass(frozen=True)
class Classifier:
    layout: Layout
    weights: Tensor

    def log_probs(self, examples: Tensor, allowed: Tensor | None = None) -> Tensor:
        return self.layout.log_probs(self.weights, self.layout.design(examples), allowed)

    def tensors(self, name: str) -> dict[str, Tensor]:
        return {
            f"{name}.frequent": self.layout.frequent,
            f"{name}.pairs": self.layout.pairs,
            f"{name}.weights": self.weights,
        }

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], name: str, features: int, classes: int) -> Self:
        layout = Layout(tensors[f"{name}.frequent"], tensors[f"{name}.pairs"], features, classes)
        return cls(layout, tensors[f"{name}.weights"])
