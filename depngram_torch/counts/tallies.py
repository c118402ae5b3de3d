"""What an E-step adds up for Kneser-Ney on expected counts (Zhang & Chiang 2014).

An event's count is a sum of yes-or-no occurrences with posteriors p. Four sums over them give
P(count = 0, 1, 2), hence the expected discount, and they add across batches, folds and ranks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.counts.keys import add_at, zero_counts
from depngram_torch.counts.table import CountTable

SURE = 1 - 1e-4  # keeps the odds finite, and their squares within float32's precision
NEGLIGIBLE = 1e-5  # an occurrence this unlikely is not counted


def occurrence_sums(posteriors: Tensor) -> Tensor:
    """[4, occurrences]: p, ln(1-p), p/(1-p) and (p/(1-p))²."""
    sums = posteriors.new_empty(4, len(posteriors))
    p = torch.clamp(posteriors, max=SURE, out=sums[0])
    against = torch.neg(p, out=sums[1])
    torch.square(torch.div(p, against + 1, out=sums[2]), out=sums[3])
    against.log1p_()
    return sums


def count_distribution(sums: Tensor) -> tuple[Tensor, Tensor]:
    """[4, events]: E[count], P(1), P(2), P(3 or more). And P(count > 0)."""
    mean, log_never, odds, squares = sums
    counts = torch.empty_like(sums)
    seen = log_never.expm1().neg_()
    never = log_never.clamp(min=-80).exp_()  # `exp` is slow where it underflows
    once = torch.mul(never, odds, out=counts[1])
    twice = torch.square(odds, out=counts[2]).sub_(squares).clamp_(min=0).mul_(never).div_(2)
    more = torch.sub(seen, once, out=counts[3]).sub_(twice).clamp_(min=0)
    # Rounding must not let a discount exceed its count.
    torch.add(once, twice, alpha=2, out=counts[0]).add_(more, alpha=3).clamp_(min=mean)
    return counts, seen


@dataclass
class Tallies:
    """Each last dimension ends with a place for absent keys."""

    words: list[Tensor]  # [4, events]: `occurrence_sums`, of those counted at this depth
    pruned: list[Tensor]  # [contexts]: the count of words that had no event at this depth
    decisions: list[Tensor]  # [2, contexts]: stops, and words

    @classmethod
    def zeros(cls, table: CountTable) -> "Tallies":
        def zeros(keys: Tensor, *rows: int) -> Tensor:
            return zero_counts((*rows, len(keys) + 1), keys.device)

        return cls(
            [zeros(keys, 4) for keys in table.events],
            [zeros(keys) for keys in table.contexts],
            [zeros(keys, 2) for keys in table.contexts],
        )

    @classmethod
    def of(cls, flat: Sequence[Tensor]) -> "Tallies":
        depths = len(flat) // 3
        return cls(*(list(flat[start : start + depths]) for start in (0, depths, 2 * depths)))

    @classmethod
    def sum(cls, parts: Sequence["Tallies"]) -> "Tallies":
        totals = [tensor.clone() for tensor in parts[0].flat()]
        for part in parts[1:]:
            for total, tensor in zip(totals, part.flat(), strict=True):
                total += tensor
        return cls.of(totals)

    def flat(self) -> list[Tensor]:
        return [*self.words, *self.pruned, *self.decisions]


def add_columns(totals: Tensor, places: Tensor, values: Tensor) -> None:
    """totals[:, places] += values, a row at a time, which is the fast case."""
    places = places.long()
    for total, row in zip(totals, values, strict=True):
        add_at(total, places, row.to(total.dtype))
