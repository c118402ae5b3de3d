"""Lee & Choi's chart for words that have several possible tags (the end of their section 3).

Their inside probabilities are β^l, of a complete-link (Link), and β^s, of a complete-sequence
(Seq). Here each also holds the tag of every word at its ends that has a link in it or beyond it:
a for the head h, and b for the dependent m. To the right of h, with the left its mirror image:

    β^l(h a, m b) = Σ_k    p(a → b) · β^s(h a, k) · β^s(m b, back to k+1)      h <= k < m
    β^s(h a, j)   = Σ_m,b  β^l(h a, m b) · β^s(m b, out to j);  β^s(h a, h) = 1
    P(S)          = Σ_r,b  p(b ← EOS) · β^s(r b, out to word 1) · β^s(r b, out to n)

A word's tag is summed over where its two sides meet, so both sides see the same one. With t tags
a word, each rule has about t² n³ / 3 terms: the paper's O(t² n³).
"""

from dataclasses import dataclass
from math import comb

import numpy as np
from torch import Tensor

from depngram_torch.chart.planned.plan import FIRST_ITEM_LEVEL, LEVEL, ONE, ZERO, Nodes, product
from depngram_torch.chart.planned.projective import LEFT, RIGHT, Direction

LINK, SEQ = range(2)


@dataclass(frozen=True)
class Tagged:
    """A word with its tag is the number position * `tags` + tag. The root is 0."""

    length: int
    tags: int
    direction: Direction = "both"

    def goals(self) -> Nodes:
        lengths = np.arange(self.length + 1, dtype=np.int64)[:, None]
        roots = np.arange(self.tags, self._base, dtype=np.int64)[None]
        word = roots // self.tags
        allowed = {"both": word <= lengths, "left": word == lengths, "right": word == 1}
        terms = product(
            self._factor(0, roots),
            self._seq(roots, LEFT, word - 1),
            self._seq(roots, RIGHT, lengths - word),
        )
        return np.where((allowed[self.direction] & (word <= lengths))[..., None], terms, ZERO)

    def rule(self, level: int, codes: Nodes) -> Nodes:
        width, kind = divmod(level - FIRST_ITEM_LEVEL, 2)
        rest, tag = np.divmod(codes[None], self.tags)
        head, side = np.divmod(rest, 2)
        if kind == LINK:
            # With one direction, m has no dependents that face h: so k + 1 = m.
            filled = np.arange(0 if self.direction == "both" else width - 1, width, dtype=np.int64)[
                :, None
            ]
            dependent = self._reached(head, side, width, tag)
            return product(
                self._factor(head, dependent),
                self._seq(head, side, filled),
                self._seq(dependent, 1 - side, width - 1 - filled),
            )
        reach, tag = np.divmod(
            np.arange(self.tags, (width + 1) * self.tags, dtype=np.int64)[:, None], self.tags
        )
        return product(
            self._item(LINK, head, side, reach) + tag,
            self._seq(self._reached(head, side, reach, tag), side, width - reach),
        )

    def describe(self, factors: Tensor) -> tuple[Tensor, Tensor]:
        """Each factor's head and dependent, as words with their tags."""
        return factors // self._base, factors % self._base

    def factor_estimate(self) -> int:
        sides = 2 if self.direction == "both" else 1
        return sides * comb(self.length, 2) * self.tags**2 + self.length * self.tags

    def term_estimate(self) -> int:
        rules = 4 if self.direction == "both" else 1
        return rules * comb(self.length + 1, 3) * self.tags**2 + self.factor_estimate()

    @property
    def _base(self) -> int:
        return (self.length + 1) * self.tags

    def _reached(self, head: Nodes, side: Nodes, width: Nodes | int, tag: Nodes) -> Nodes:
        return (head // self.tags + (2 * side - 1) * width) * self.tags + tag

    def _factor(self, head: Nodes | int, dependent: Nodes) -> Nodes:
        return head * self._base + dependent

    def _item(self, kind: int, head: Nodes, side: Nodes | int, width: Nodes) -> Nodes:
        return (FIRST_ITEM_LEVEL + 2 * width + kind) * LEVEL + (2 * head + side) * self.tags

    def _seq(self, head: Nodes, side: Nodes | int, width: Nodes) -> Nodes:
        return np.where(width > 0, self._item(SEQ, head, side, width), ONE)
