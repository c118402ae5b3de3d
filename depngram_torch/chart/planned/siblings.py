"""Eisner's rules with adjacent siblings (McDonald & Pereira 2006), for the spans of one width.

With f(m, h, s) the weight of word m under h, where s is h's next dependent towards h, or 0:

    Link(h → m)  = Seq(m back to h+1) · f(m, h, 0) + Σ_s Link(h → s) · Between(s, m) · f(m, h, s)
    Between(s, m) = Σ_k Seq(s → k) · Seq(k+1 ← m)
    Seq(h → j)   = Σ_m Link(h → m) · Seq(m → j)

and the same leftward. The goal is Seq(0 → n). With one root word, the root's Links have no s.
"""

from dataclasses import dataclass
from math import comb

import numpy as np
from torch import Tensor

from depngram_torch.chart.planned.plan import FIRST_ITEM_LEVEL, LEVEL, ONE, ZERO, Nodes, product

# An item's code is 3 * position + one of these. A Between stands at its left end, and shares a
# level with the Seqs of its width, since both are sums of as many pairs.
LEFT, RIGHT, BETWEEN = range(3)
LINKS, SEQS = range(2)  # the two levels of one width


@dataclass(frozen=True)
class Siblings:
    length: int
    multiroot: bool = False

    def goals(self) -> Nodes:
        return product(_seq(0, RIGHT, np.arange(self.length + 1, dtype=np.int64)[:, None]))

    def rule(self, level: int, codes: Nodes) -> Nodes:
        width, stage = divmod(level - FIRST_ITEM_LEVEL, 2)
        start, kind = np.divmod(codes[None], 3)
        outward = np.where(kind == LEFT, -1, 1)
        reach = np.arange(1, width + 1, dtype=np.int64)[:, None]
        middle, end = start + outward * reach, start + outward * width
        if stage == SEQS:
            between = product(_seq(start, RIGHT, reach - 1), _seq(end, LEFT, width - reach))
            seq = product(_item(LINKS, start, kind, reach), _seq(middle, kind, width - reach))
            return np.where((kind == BETWEEN)[..., None], between, seq)
        first = product(ONE, _seq(end, 1 - kind, width - 1), self._factor(end, start, 0))
        later = product(
            _item(LINKS, start, kind, reach),
            _item(SEQS, np.minimum(middle, end), BETWEEN, width - reach),
            self._factor(end, start, middle),
        )[:-1]
        if not self.multiroot:
            later[:, start[0] == 0] = ZERO
        return np.concatenate([first, later])

    def positions(self, factors: Tensor) -> list[Tensor]:
        """Each factor's dependent, head and sibling."""
        base = self.length + 1
        return [factors // base**place % base for place in (2, 1, 0)]

    def factor_estimate(self) -> int:
        return 2 * comb(self.length + 2, 3)

    def term_estimate(self) -> int:
        return 5 * comb(self.length + 2, 3)

    def _factor(self, dependent: Nodes, head: Nodes, sibling: Nodes | int) -> Nodes:
        base = self.length + 1
        return np.asarray((dependent * base + head) * base + sibling, dtype=np.int64)


def _item(stage: int, position: Nodes | int, kind: Nodes | int, width: Nodes | int) -> Nodes:
    level = np.asarray(FIRST_ITEM_LEVEL + 2 * width + stage, dtype=np.int64)
    return level * LEVEL + 3 * position + kind


def _seq(head: Nodes | int, side: Nodes | int, width: Nodes | int) -> Nodes:
    return np.where(width > 0, _item(SEQS, head, side, width), ONE)
