"""Trees that grow in reading order: each new word attaches to the tree's right edge.

`<s>` stands at 0 and never stops; `</s>` is word n + 1, and its ancestors pay no stop. As in
`projective.py`, `open` is a Seq before its stop.

    open(h, h) = 1
    open(h, j) = Σ_m  open(h, m-1) · take(h, m) · Seq(m, j)
    Seq(h, j)  = open(h, j) · stop(h, j+1)
    edge(0)    = 1
    edge(m)    = Σ_h  edge(h) · open(h, m-1) · take(h, m)
    P(S)       = edge(n + 1)

edge(m) is the probability of the first m words, so only the goal needs the sentence's length.

With a window W, word m may take only `<s>` or a head h >= m - W. A head further back has stopped
with probability 1. Only open(0, j) is then wider than W. It is split at the first word k > j - W
on the right edge, whose head is `<s>` or has left the window, so the chart is linear in n:

    far(h, j)  = Σ_k  open(h, k-1) · take(h, k) · Seq(k, j)            j - W < k <= h + W
    open(0, j) = Σ_k  open(0, k-1) · take(0, k) · Seq(k, j)  +  Σ_h  edge(h) · far(h, j)
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from depngram_torch.chart.planned.plan import FIRST_ITEM_LEVEL, LEVEL, ONE, ZERO, Nodes, product
from depngram_torch.errors import UserError

OPEN, SEQ, EDGE = range(3)
LONGEST = 500_000  # words; a plan has a level for each, and numbers its nodes in 63 bits
LONGEST_SENTENCE = 450_000  # leaves room for a batch's padding


@dataclass(frozen=True)
class RightEdge:
    """The factors are take(h, m) for all `pairs`, then stop(h, m) for those with h > 0."""

    length: int
    window: int | None = None

    def __post_init__(self) -> None:
        if self.length > LONGEST:
            raise UserError("A line has about half a million words; split it into sentences.")

    @property
    def reach(self) -> int:
        """How far back a head other than `<s>` may stand."""
        return min(self.window or self.length, self.length)

    def pairs(self) -> Tensor:
        """[2, pairs]: each head h that word m may take, ordered by h and then by m."""
        positions = torch.arange(1, self.length + 2)
        words = positions[:, None] + positions[: self.reach]
        near = torch.stack([positions[:, None].expand_as(words), words])[:, words <= positions[-1]]
        return torch.cat([torch.stack([0 * positions, positions]), near], dim=1)

    def factors(self, take: Tensor, stop: Tensor) -> Tensor:
        """The chart's input, from two [pairs, batch] tensors."""
        return torch.cat([take, stop[self.length + 1 :]])

    def goals(self) -> Nodes:
        lengths = _numbers(0, self.length + 1)[:, None]
        return product(np.where(lengths > 0, self._edge(lengths + 1), ZERO))

    def rule(self, level: int, codes: Nodes) -> Nodes:
        if self._windowed and level >= self._first_position:
            return self._position_rule(level - self._first_position, codes)
        width, kind = divmod(level - FIRST_ITEM_LEVEL, 3)
        head, steps = codes[None], _numbers(0, width)[:, None]
        if kind == OPEN:  # past the window, this is far(h, j)
            if self._windowed:
                steps = steps[max(0, width - self.reach) : self.reach]
            word = head + steps + 1
            taken = self._take(head, word)
            return product(self._open(head, steps), taken, self._seq(word, width - 1 - steps))
        if kind == SEQ:
            return product(self._item(OPEN, head, width), self._stop(head, head + width + 1))
        taken = self._take(steps, width)
        return product(self._edge(steps), self._open(steps, width - 1 - steps), taken)

    def factor_estimate(self) -> int:
        n, reach = self.length, self.reach
        return 2 * (n + 1 + reach * n - reach * (reach - 1) // 2)

    def term_estimate(self) -> int:
        n, reach = self.length, self.reach
        unbounded = (n + 2) * (n + 1) * n // 6
        return min(unbounded, n * reach * reach) + 2 * self.factor_estimate()

    @property
    def _windowed(self) -> bool:
        return self.reach < self.length

    @property
    def _first_position(self) -> int:
        """With a window, the levels of all the widths are followed by one for each position."""
        return FIRST_ITEM_LEVEL + 3 * 2 * self.reach

    def _position_rule(self, m: int, codes: Nodes) -> Nodes:
        """edge(m), whose code is EDGE, and open(0, m), whose code is OPEN."""
        near = _numbers(max(1, m - self.reach), m)
        edge = [
            product(self._from_start(_numbers(m - 1, m)), self._take(0, m), ONE),
            product(self._edge(near), self._open(near, m - 1 - near), self._take(near, m)),
        ]
        first = _numbers(max(1, m + 1 - self.reach), m + 1)
        gone = _numbers(max(1, m + 1 - 2 * self.reach), m + 1 - self.reach)
        from_start = [
            product(self._from_start(first - 1), self._take(0, first), self._seq(first, m - first)),
            product(self._edge(gone), self._item(OPEN, gone, m - gone), ONE),
        ]
        terms = np.full((len(first) + len(gone), len(codes), 3), ZERO, np.int64)
        for item, code in enumerate(codes):
            own = np.concatenate(edge if code == EDGE else from_start)
            terms[: len(own), item] = own
        return terms

    def _from_start(self, word: Nodes) -> Nodes:
        return np.where(word > 0, (self._first_position + word) * LEVEL + OPEN, ONE)

    def _take(self, head: Nodes | int, word: Nodes | int) -> Nodes:
        return np.asarray(head * (self.length + 2) + word, np.int64)

    def _stop(self, head: Nodes, word: Nodes) -> Nodes:
        return (self.length + 2) ** 2 + self._take(head, word)

    def _item(self, kind: int, head: Nodes | int, width: Nodes | int) -> Nodes:
        return np.asarray((FIRST_ITEM_LEVEL + 3 * width + kind) * LEVEL + head, np.int64)

    def _open(self, head: Nodes, width: Nodes) -> Nodes:
        return np.where(width > 0, self._item(OPEN, head, width), ONE)

    def _seq(self, head: Nodes, width: Nodes) -> Nodes:
        return np.where(width > 0, self._item(SEQ, head, width), self._stop(head, head + 1))

    def _edge(self, word: Nodes) -> Nodes:
        if self._windowed:
            return (self._first_position + word) * LEVEL + EDGE
        return np.where(word > 0, self._item(EDGE, 0, word), ONE)


def _numbers(start: int, end: int) -> Nodes:
    return np.arange(start, end, dtype=np.int64)
