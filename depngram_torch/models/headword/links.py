"""How likely two headwords of one sentence are to be linked (Eq. 4-6)."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from depngram_torch.counts.keys import find, take, total_by, with_missing
from depngram_torch.models.headword.batches import Headwords

MIN_PROBABILITY = 1e-12  # keeps a link possible where training saw none


@dataclass(frozen=True)
class LinkModel:
    base: int  # the size of the vocabulary
    pairs: Tensor  # sorted keys, left word * base + right word
    together: Tensor  # [pairs]: C(wi, wj), the times that they stood in one sentence
    linked: Tensor  # [pairs]: C(wi, wj, R), the times that they were linked
    smoothing: float  # an estimate from δ sightings has the weight δ / (δ + smoothing)

    def probs(self, left: Tensor, right: Tensor) -> Tensor:
        """Eq. 6 in float64. With those weights, λ E + (1-λ) E' is (η + s E') / (δ + s)."""
        pair, by_left, by_right = self._counts
        linked, together = by_left.sum(0)
        estimate = linked / together.clamp(min=1)
        either = take(by_left, left) + take(by_right, right)
        for counts in (either, take(pair, find(self.pairs, left * self.base + right))):
            estimate = (counts[:, 0] + self.smoothing * estimate) / (counts[:, 1] + self.smoothing)
        return estimate.clamp_(min=MIN_PROBABILITY)

    def strengths(self, batch: Headwords) -> Tensor:
        """[left, right, batch]: each pair's probability, and 0 elsewhere."""
        pairs = batch.pairs
        probs = self.probs(*batch.ends(pairs))
        return probs.new_zeros(pairs.shape).masked_scatter_(pairs, probs)

    def link_words(self) -> tuple[Tensor, Tensor]:
        """The left and the right word of every link that was counted."""
        keys = self.pairs.repeat_interleave(self.linked)
        return keys // self.base, keys % self.base

    @cached_property
    def _counts(self) -> tuple[Tensor, Tensor, Tensor]:
        """(η, δ) of each pair, of each word on the left, and of each word on the right."""
        counts = torch.stack([self.linked, self.together], 1).double()
        by_left = total_by(self.pairs // self.base, counts, self.base)
        by_right = total_by(self.pairs % self.base, counts, self.base)
        return with_missing(counts, 0), by_left, by_right


def count_pairs(pairs: Tensor, base: int, seen: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    """[pairs]: how often each is among the (left words, right words) of `seen`."""
    counts = torch.zeros_like(pairs)
    for left, right in seen:
        counts.index_add_(0, find(pairs, left * base + right), torch.ones_like(left))
    return counts
