"""The gate, which mixes a hybrid's terms:

    p(word | head, previous words) = (Σ_d a_d part_d + Σ_t g_t p_t) / (Σ_d a_d mass_d + Σ_t g_t)

d runs over the parts of the N-gram terms, and t over the dependency terms. Each a and g is
log-linear in what is known before the word, so p sums to 1 whatever the gate's weights.

This code serves tensors, for batches, and NumPy arrays, for one sentence. See also `one_word.py`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from depngram_torch.counts.backoff_queries import on_host
from depngram_torch.hybrids.gate_features import (
    LARGEST_LOGIT,
    SMALLEST_WEIGHT,
    Array,
    array_library,
    clamp_min,
    context_features,
)
from depngram_torch.runtime.indexing import take

HEAD_FEATURES = 3  # the head's distance, and the back-off weights of a term's two contexts
UNTUNED_LOGIT = -1.0  # of each term but the word N-grams, whose own is 0


class Pairs(NamedTuple):
    """[pairs]: a head, and the position of the word that it may take."""

    positions: Array
    valences: Array
    log_distances: Array


class Mixture(NamedTuple):
    """The gate's output for some pairs."""

    scales: Array  # a: [valence, parts, position, batch]
    weights: Array  # g: [dependency terms, pairs, batch]
    totals: Array  # the denominator: [pairs, batch]
    rows: Array  # [pairs]: where each is in a flattened [valence, position]

    def probs(self, parts: Array, dependency: Array) -> tuple[Array, Array]:
        """[pairs, batch]: p(word | head). And each dependency term's share of that.

        `parts` is [parts, position, batch], and `dependency` is shaped like `weights`.
        """
        weighted = self.weights * dependency
        both = _by_pair((self.scales * parts).sum(1), self.rows) + weighted.sum(0)
        return both / self.totals, weighted / both


@dataclass(frozen=True)
class Gate:
    """The weights of the features in each ln a and ln g, for each valence."""

    sizes: tuple[int, ...]  # the number of parts of each N-gram term
    bias: Array  # [valence, parts + dependency terms]
    of_context: Array  # [valence, parts + dependency terms, `context_features`]
    of_head: Array  # [valence, dependency terms, HEAD_FEATURES]

    @staticmethod
    def shape(sizes: Sequence[int], dependency_terms: int) -> tuple[int, int, int]:
        """Of the tuned weights: valence; parts and then dependency terms; bias and features."""
        features = 2 * (sum(sizes) - len(sizes))
        return 2, sum(sizes) + dependency_terms, 1 + features + HEAD_FEATURES

    @classmethod
    def untuned(cls, sizes: Sequence[int], of_backoffs: Sequence[float]) -> Tensor:
        """Weights for `from_tuned`: 0, but for each dependency term's of its back-off weights."""
        logits = torch.zeros(cls.shape(sizes, len(of_backoffs)), dtype=torch.float64)
        logits[:, sum(sizes) :, 1 - HEAD_FEATURES :] = logits.new_tensor(of_backoffs)[:, None]
        return (logits / 2).sigmoid()

    @classmethod
    def from_tuned(cls, tuned: Tensor, sizes: tuple[int, ...]) -> "Gate":
        """From a tensor of that `shape`, squashed into (0, 1) as all tuned weights are."""
        logits = 2 * tuned.logit(torch.finfo(tuned.dtype).tiny).clamp(max=LARGEST_LOGIT)
        is_added = torch.arange(logits.shape[1], device=logits.device) >= sizes[0]
        bias, of_head = logits[..., 0] + UNTUNED_LOGIT * is_added, logits[..., -HEAD_FEATURES:]
        return cls(sizes, bias, logits[..., 1:-HEAD_FEATURES], of_head[:, sum(sizes) :])

    def on_host(self) -> "Gate":
        """The same gate for NumPy arrays, in float64."""
        weights = self.bias, self.of_context, self.of_head
        return Gate(self.sizes, *(on_host(own.double()) for own in weights))

    def __call__(self, masses: Array, backoffs: Array, pairs: Pairs) -> Mixture:
        """From [parts, position, batch] masses and [dependency terms, 2, pairs, batch] weights."""
        xp, (parts, positions, batch) = array_library(masses), masses.shape
        spans = pairwise(accumulate(self.sizes, initial=0))
        features = [context_features(masses[start:end]) for start, end in spans if end > start + 1]
        logits = self.of_context @ xp.concatenate(features).reshape(-1, positions * batch)
        logits = (logits + self.bias[..., None]).reshape(2, -1, positions, batch)
        scales, rows = _exp(logits[:, :parts]), pairs.valences * positions + pairs.positions

        of_head = _take(self.of_head, pairs.valences).swapaxes(0, 1)[..., None]
        log_backoffs = xp.log(clamp_min(backoffs, SMALLEST_WEIGHT))
        weights = _exp(
            xp.stack([_by_pair(logits[:, row], rows) for row in range(parts, logits.shape[1])])
            + of_head[:, :, 0] * pairs.log_distances[:, None]
            + of_head[:, :, 1] * log_backoffs[:, 0]
            + of_head[:, :, 2] * log_backoffs[:, 1]
        )
        totals = _by_pair((scales * masses).sum(1), rows) + weights.sum(0)
        return Mixture(scales, weights, totals, rows)


def without_heads(tuned: Tensor, parts: int) -> Tensor:
    """Tuned weights under which no dependency term counts, and the valence changes nothing."""
    never = torch.full_like(tuned[0, parts:], 0.5)
    never[:, 0] = math.exp(-2 * LARGEST_LOGIT)
    return torch.cat([tuned[0, :parts], never]).expand_as(tuned)


def _by_pair(by_position: Array, rows: Array) -> Array:
    """From [valence, position, batch] to [pairs, batch]."""
    return _take(by_position.reshape(-1, by_position.shape[2]), rows)


def _take(values: Array, places: Array) -> Array:
    return take(values, places) if isinstance(values, Tensor) else values.take(places, 0)


def _exp(logits: Array) -> Array:
    if isinstance(logits, Tensor):
        return logits.clamp(-LARGEST_LOGIT, LARGEST_LOGIT).exp()
    return np.exp(np.minimum(np.maximum(logits, -LARGEST_LOGIT), LARGEST_LOGIT))
