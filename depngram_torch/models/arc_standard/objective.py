"""Training a maximum-entropy classifier by L-BFGS (Eq. 5 of Kim, Pate & Johnson)."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from depngram_torch.counts.keys import take
from depngram_torch.models.arc_standard.maxent import Classifier, Layout
from depngram_torch.models.tuning import Lbfgs

CHUNK = 8192  # examples at a time, so that their scores stay in the cache
HISTORY = 8  # gradients that L-BFGS remembers


@dataclass(frozen=True)
class Choices:
    """A classifier's examples."""

    features: Tensor  # [examples, templates]
    outcomes: Tensor  # [examples]
    allowed: Tensor | None = None  # [examples, classes]

    def chunks(self) -> Iterator["Choices"]:
        for start in range(0, len(self.outcomes), CHUNK):
            part = slice(start, start + CHUNK)
            allowed = None if self.allowed is None else self.allowed[part]
            yield Choices(self.features[part], self.outcomes[part], allowed)

    def log_likelihood(self, classifier: Classifier) -> float:
        total = 0.0
        for part in self.chunks():
            log_probs = classifier.log_probs(part.features, part.allowed)
            total += float(log_probs.gather(1, part.outcomes[:, None]).sum())
        return total


class _Chunk:
    """Some training examples, indexed both ways: by example, and by dense row."""

    def __init__(self, layout: Layout, choices: Choices) -> None:
        self.layout = layout
        self.design = layout.design(choices.features)
        self.outcomes = choices.outcomes[:, None]
        self.allowed = choices.allowed
        rows, slots = self.design.rows.flatten().sort(stable=True)
        self._users = (slots[rows > 0] // choices.features.shape[1]).int()
        self._rows, sizes = rows[rows > 0].unique_consecutive(return_counts=True)
        self._offsets = (sizes.cumsum(0) - sizes).int()

    def add_to(self, totals: Tensor, cells: Tensor) -> None:
        """Add [examples, classes] to the weights that each cell's score is the sum of."""
        if len(self._rows):
            by_row = embedding_bag(self._users, cells, self._offsets, mode="sum")
            self.layout.dense(totals).index_add_(0, self._rows, by_row)
        totals.index_add_(0, self.design.weights, take(cells.view(-1), self.design.cells))


class Objective:
    """-Σ ln P(outcome | features) + Σ weight² / 2σ²."""

    def __init__(self, layout: Layout, choices: Choices, sigma: float) -> None:
        self.layout = layout
        self.precision = sigma**-2
        self._chunks = [_Chunk(layout, part) for part in choices.chunks()]

    def evaluate(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The value and its gradient: expected counts less observed ones, plus the prior's."""
        gradient = weights * self.precision
        value = (weights * gradient).sum(dtype=torch.float64) / 2
        for chunk in self._chunks:
            log_probs = self.layout.log_probs(weights, chunk.design, chunk.allowed)
            chosen = log_probs.gather(1, chunk.outcomes)
            value -= chosen.sum(dtype=torch.float64)
            # softmax, since exp is slow on the -inf of forbidden classes
            chunk.add_to(gradient, log_probs.softmax(1).scatter_(1, chunk.outcomes, chosen.expm1()))
        return value, gradient

    def minimise(self, weights: Tensor, steps: int) -> Tensor:
        """Run L-BFGS from `weights`, in units that make rare and frequent features move alike."""
        scale = (self._observed(weights) + self.precision).pow(-0.4)
        point = weights / scale

        def closure() -> Tensor:
            value, gradient = self.evaluate(point * scale)
            point.grad = gradient.mul_(scale)
            return value

        Lbfgs(point, max_iter=steps, history_size=HISTORY).step(closure)
        return point * scale

    def _observed(self, like: Tensor) -> Tensor:
        """Each weight's count, with a little for the classes that its feature never had."""
        counts, classes = torch.zeros_like(like), self.layout.classes
        for chunk in self._chunks:
            cells = like.new_full((len(chunk.outcomes), classes), 0.1 / classes)
            chunk.add_to(counts, cells.scatter_(1, chunk.outcomes, 1.0))
        return counts
