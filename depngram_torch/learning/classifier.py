"""Logistic regression on hashed and dense features, regularised for few examples."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, one_hot, pad

from depngram_torch.counts.keys import find, number_keys
from depngram_torch.runtime.indexing import take, total_by

LEARNING_RATE, DROPOUT = 0.15, 0.3
MOST_WEIGHTS = 1 << 23
LARGEST_BATCH = 1000
PRIOR_DISCOUNT = 0.15  # few examples favour the common classes too much
KEY_BITS = 40


def hashed(first: Tensor, second: Tensor | int) -> Tensor:
    """One key below 2 ** `KEY_BITS` for a pair of integers. Stored models depend on it."""
    mixed = (first * 0x9E3779B1 + second + 1) * 0x2545F4914F6CDD1D  # wraps around
    mixed = (mixed ^ (mixed >> 29)) * 0x5851F42D4C957F2D
    return (mixed >> 20) & ((1 << KEY_BITS) - 1)


class Examples(NamedTuple):
    keys: Tensor  # [examples, features]
    scales: Tensor  # [features]: the value of each, so that some are learnt faster than others
    dense: Tensor  # [examples, dimensions], of which the last is 1

    @classmethod
    def of(cls, features: Sequence[tuple[Tensor, float]], dense: Sequence[Tensor]) -> Self:
        """From [batch, positions] keys with their scales, and [batch, positions, _] vectors."""
        keys = torch.stack([values.flatten() for values, _ in features], 1)
        scales = torch.tensor([scale for _, scale in features])
        vectors = pad(torch.cat(list(dense), 2).flatten(0, 1), (0, 1), value=1)
        return cls(hashed(keys, torch.arange(len(features))), scales, vectors)

    def where(self, wanted: Tensor) -> "Examples":
        return Examples(self.keys[wanted], self.scales, self.dense[wanted])

    @staticmethod
    def joined(parts: Sequence["Examples"]) -> "Examples":
        keys, scales, dense = zip(*parts, strict=True)
        return Examples(torch.cat(keys), scales[0], torch.cat(dense))


class Classifier(NamedTuple):
    keys: Tensor  # sorted
    weights: Tensor  # [keys + 1, classes]; the last row, for any other key, is 0
    dense_weights: Tensor  # [dimensions, classes]

    def scores(self, examples: Examples) -> Tensor:
        """[examples, classes]."""
        rows = find(self.keys, examples.keys)
        return self._scores(rows, examples.scales.repeat(len(rows), 1), examples.dense)

    @classmethod
    def fit(
        cls, examples: Examples, targets: Tensor, classes: int, generator: torch.Generator
    ) -> Self:
        """A softmax over `classes`, for [examples] `targets`."""

        def score_gradient(scores: Tensor, batch: Tensor) -> Tensor:
            return scores.softmax(1) - one_hot(targets[batch], classes)

        model = cls.minimise(examples, score_gradient, classes, generator)
        model.dense_weights[-1] -= PRIOR_DISCOUNT * (targets.bincount(minlength=classes) + 1).log()
        return model

    @classmethod
    def minimise(
        cls,
        examples: Examples,
        score_gradient: Callable[[Tensor, Tensor], Tensor],
        classes: int,
        generator: torch.Generator,
    ) -> Self:
        """By Adagrad, with dropout of the features.

        `score_gradient` gives the loss's, from some examples' scores and their row numbers.
        """
        keys = commonest(examples.keys, MOST_WEIGHTS // classes)
        rows = find(keys, examples.keys)
        dense_weights = torch.zeros(examples.dense.shape[1], classes)
        model = cls(keys, torch.zeros(len(keys) + 1, classes), dense_weights)
        if not len(rows):
            return model
        squares, dense_squares = torch.ones_like(model.weights), torch.ones_like(dense_weights)
        for _ in range(min(12, max(3, 200_000 // len(rows)))):
            order = torch.randperm(len(rows), generator=generator)
            for batch in order.chunk(max(4, len(rows) // LARGEST_BATCH)):
                own = take(rows, batch)
                scales = dropout(examples.scales * (own < len(keys)), DROPOUT, generator)
                dense = dropout(take(examples.dense, batch), DROPOUT / 2, generator)
                errors = score_gradient(model._scores(own, scales, dense), batch)
                used, places = number_keys(own.flatten())
                by_feature = (scales[..., None] * errors[:, None]).flatten(0, 1)
                gradient = total_by(places, by_feature, len(used))
                adagrad_step(model.weights, squares, used, gradient, LEARNING_RATE)
                every = torch.arange(len(dense_weights))
                adagrad_step(dense_weights, dense_squares, every, dense.T @ errors, LEARNING_RATE)
        return model

    def _scores(self, rows: Tensor, scales: Tensor, dense: Tensor) -> Tensor:
        sparse = embedding_bag(rows, self.weights, mode="sum", per_sample_weights=scales)
        return sparse.addmm_(dense, self.dense_weights)


def commonest(keys: Tensor, most: int, fewest: int = 1) -> Tensor:
    """The sorted set of the `most` commonest `keys`, of those that occur `fewest` times."""
    distinct, places = number_keys(keys.flatten())
    counts = places.bincount(minlength=len(distinct))
    kept = counts.argsort(descending=True, stable=True)[: min(most, int((counts >= fewest).sum()))]
    return distinct[kept.sort().values]


def dropout(values: Tensor, share: float, generator: torch.Generator) -> Tensor:
    """With its own generator, since several models train side by side."""
    return values * (torch.rand(values.shape, generator=generator) >= share) / (1 - share)


def adagrad_step(
    weights: Tensor, squares: Tensor, rows: Tensor, gradient: Tensor, learning_rate: float
) -> None:
    """Update `rows`, and their sums of squared gradients. A repeated row repeats its gradient."""
    own = take(squares, rows).addcmul_(gradient, gradient)
    squares.index_copy_(0, rows, own)
    stepped = take(weights, rows).addcdiv_(gradient, own.sqrt_(), value=-learning_rate)
    weights.index_copy_(0, rows, stepped)
