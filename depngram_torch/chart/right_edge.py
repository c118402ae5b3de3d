"""Trees that grow in reading order: each new word attaches to the tree's right edge.

`<s>` stands at 0 and never stops; `</s>` is word n + 1, and its ancestors pay no stop.

    open(h, h)   = 1
    open(h, j)   = Σ_m  open(h, m-1) · take(h, m) · Seq(m, j)
    Seq(h, j)    = open(h, j) · stop(h, j+1)
    edge(0)      = 1
    edge(m)      = Σ_h  edge(h) · open(h, m-1) · take(h, m)
    P(S)         = edge(n + 1)

`edge` runs forward, so that only the goal needs the sentence's own length.
"""

from dataclasses import dataclass
from math import comb

import numpy as np
import torch
from torch import Tensor

from depngram_torch.chart.plan import FIRST_ITEM_LEVEL, LEVEL, ONE, ZERO, Nodes, product

OPEN, SEQ, EDGE = range(3)


@dataclass(frozen=True)
class RightEdge:
    """The factors are take(h, m) for all `pairs`, then stop(h, m) for those with h > 0."""

    length: int

    def pairs(self) -> Tensor:
        """[2, pairs]: each h < m, ordered by h and then by m."""
        return torch.triu_indices(self.length + 2, self.length + 2, 1)

    def factors(self, take: Tensor, stop: Tensor) -> Tensor:
        """The chart's input, from two [pairs, batch] tensors."""
        return torch.cat([take, stop[self.length + 1 :]])

    def goals(self) -> Nodes:
        lengths = np.arange(self.length + 1)[:, None]
        return product(np.where(lengths > 0, self._edge(lengths + 1), ZERO))

    def rule(self, level: int, codes: Nodes) -> Nodes:
        width, kind = divmod(level - FIRST_ITEM_LEVEL, 3)
        head, steps = codes[None], np.arange(width)[:, None]
        if kind == OPEN:
            word = head + steps + 1
            taken = self._take(head, word)
            return product(self._open(head, steps), taken, self._seq(word, width - 1 - steps))
        if kind == SEQ:
            return product(self._item(OPEN, head, width), self._stop(head, head + width + 1))
        taken = self._take(steps, width)
        return product(self._edge(steps), self._open(steps, width - 1 - steps), taken)

    def factor_estimate(self) -> int:
        return 2 * comb(self.length + 2, 2)

    def term_estimate(self) -> int:
        return comb(self.length + 2, 3) + 2 * self.factor_estimate()

    def _take(self, head: Nodes, word: Nodes | int) -> Nodes:
        return head * (self.length + 2) + word

    def _stop(self, head: Nodes, word: Nodes) -> Nodes:
        return (self.length + 2) ** 2 + self._take(head, word)

    def _item(self, kind: int, head: Nodes | int, width: Nodes | int) -> Nodes:
        return np.asarray((FIRST_ITEM_LEVEL + 3 * width + kind) * LEVEL + head)

    def _open(self, head: Nodes, width: Nodes) -> Nodes:
        return np.where(width > 0, self._item(OPEN, head, width), ONE)

    def _seq(self, head: Nodes, width: Nodes) -> Nodes:
        return np.where(width > 0, self._item(SEQ, head, width), self._stop(head, head + 1))

    def _edge(self, word: Nodes) -> Nodes:
        return np.where(word > 0, self._item(EDGE, 0, word), ONE)
