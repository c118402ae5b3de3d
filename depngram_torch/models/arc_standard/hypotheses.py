"""The hypotheses of many beams in flat tensors, and choosing among them.

Scores are compared in float32 and ties go to the earlier row, so that neither float64 rounding
nor the rest of the batch decides what a beam keeps.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.counts.keys import total_by

Rivals = tuple[Tensor, Tensor]  # their groups and their merits


@dataclass(frozen=True)
class Hypotheses:
    prefixes: Tensor  # names the words that each has read, and so its beam
    stacks: Tensor
    total: Tensor  # ln P, summed over the derivations that were merged into it
    best: Tensor  # ln P of the likeliest of them, which is the one that `Stacks` remembers

    def __len__(self) -> int:
        return self.stacks.shape[0]

    @property
    def columns(self) -> tuple[Tensor, ...]:
        return self.prefixes, self.stacks, self.total, self.best

    @staticmethod
    def join(parts: list["Hypotheses"]) -> "Hypotheses":
        return Hypotheses(*map(torch.cat, zip(*(part.columns for part in parts), strict=True)))

    def select(self, rows: Tensor) -> "Hypotheses":
        return Hypotheses(*(column.index_select(0, rows) for column in self.columns))

    def advance(self, stacks: Tensor, log_probs: Tensor) -> "Hypotheses":
        return Hypotheses(self.prefixes, stacks, self.total + log_probs, self.best + log_probs)

    def merge(self, signatures: Tensor) -> "Hypotheses":
        """One hypothesis for each prefix and signature, sorted by prefix."""
        order = _ranking(self.prefixes, self.best)
        # Alike rows become neighbours, each run with its best first.
        order = order[signatures[order].argsort(stable=True)]
        ranked = self.select(order)
        first = torch.ones_like(order, dtype=torch.bool)
        first[1:] = (ranked.prefixes.diff() != 0) | (signatures[order].diff() != 0)
        kept, runs = self.select(order[first]), first.cumsum(0) - 1
        shares = total_by(runs, (ranked.total - kept.total[runs]).exp(), len(kept))
        merged = Hypotheses(kept.prefixes, kept.stacks, kept.total + shares.log(), kept.best)
        return merged.select(kept.prefixes.argsort(stable=True))


def _ranking(groups: Tensor, log_probs: Tensor) -> Tensor:
    """Rows by group, the likeliest first. Floats of one sign sort as their bits do."""
    return ((groups << 32) + log_probs.float().abs().view(torch.int32)).argsort(stable=True)


def _top(groups: Tensor, log_probs: Tensor, count: int) -> Tensor:
    """The rows of each group's `count` best, by group and then by rank."""
    order = _ranking(groups, log_probs)
    groups = groups[order]
    kept = torch.ones_like(groups, dtype=torch.bool)
    kept[count:] = groups[count:] != groups[:-count]
    return order[kept]


def contenders(
    groups: Tensor, offers: Tensor, count: int, rivals: Rivals | None = None
) -> tuple[Tensor, Tensor]:
    """The (row, column) of the finite `offers` that are among their group's `count` best.

    `groups` has an entry for each row of `offers`. Rivals take places, but are not returned.
    """
    rival_groups, rival_merits = rivals or (groups[:0], offers[:0, 0])
    offers, rival_merits = offers.float(), rival_merits.float()
    # Rank only what could win: nothing under the `count`-th best of the rivals and rows' maxima.
    owners, merits = torch.cat([rival_groups, groups]), torch.cat([rival_merits, offers.amax(1)])
    leaders = _top(owners, merits, count)
    places = torch.bincount(owners[leaders])
    last = merits[leaders[places.cumsum(0) - 1]]
    floors = last.masked_fill_(places < count, -math.inf).clamp_(min=torch.finfo(last.dtype).min)
    rows, columns = (offers >= floors[groups, None]).nonzero().T

    leaders = leaders[leaders < len(rival_groups)]
    owners = torch.cat([rival_groups[leaders], groups[rows]])
    kept = _top(owners, torch.cat([rival_merits[leaders], offers[rows, columns]]), count)
    kept = kept[kept >= len(leaders)] - len(leaders)
    return rows[kept], columns[kept]
