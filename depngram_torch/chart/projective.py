"""Projective trees with one root word, where a factor sees `order - 1` ancestors.

With ancestors c = (h, g, ...), and c' = (m, h, ...) cut to the same length, on each side of h:

    open(c, h)   = 1
    link(c, m)   = Σ_k  open(c, k) · sealed(c', from k+1 to m, facing h) · p(m | c)
    open(c, j)   = Σ_m  link(c, m) · sealed(c', from m to j, away from h)
    sealed(c, j) = open(c, j) · p(stop | c)
    P(S)         = Σ_r  p(r | root) · sealed(r's left, to word 1) · sealed(r's right, to word n)

Order 2 is Eisner's algorithm. Words stand at 1..n, and the root and all above it at 0.
"""

from dataclasses import dataclass
from math import comb
from typing import Literal

import numpy as np
from torch import Tensor

from depngram_torch.chart.plan import FIRST_ITEM_STRATUM, ONE, STRATUM, ZERO, Nodes, product

Direction = Literal["both", "left", "right"]

LEFT, RIGHT = 0, 1
LINK, OPEN, SEALED = range(3)

# A factor's slot says what its head is deciding: 0 under the root, else 1 + side + 2 * later.
# `later` (a nearer dependent on that side exists) is told apart only with valence.
ROOT_SLOT = 0


def slot(side: Nodes | int, later: Nodes | int) -> Nodes:
    return np.asarray(1 + side + 2 * later)


@dataclass(frozen=True)
class Projective:
    """Ancestors are the digits of one number in base `length + 1`, the head first."""

    length: int
    order: int = 2
    direction: Direction = "both"
    stops: bool = False
    valence: bool = False

    def goals(self) -> Nodes:
        lengths = np.arange(self.length + 1)[:, None]
        roots = {
            "both": np.arange(1, self.length + 1)[None],
            "left": lengths,
            "right": np.ones_like(lengths),
        }[self.direction]
        above = self._below(0, roots)
        terms = product(
            self._factor(ROOT_SLOT, 0, roots),
            self._sealed(above, LEFT, roots - 1),
            self._sealed(above, RIGHT, lengths - roots),
        )
        return np.where(((roots >= 1) & (roots <= lengths))[..., None], terms, ZERO)

    def rule(self, stratum: int, codes: Nodes) -> Nodes:
        width, kind = divmod(stratum - FIRST_ITEM_STRATUM, 3)
        above, side = np.divmod(codes[None], 2)
        head, outward = above // self._head_digit, 2 * side - 1
        if kind == LINK:
            # With one direction, m has no dependents that face h: so k + 1 = m.
            filled = np.arange(0 if self.direction == "both" else width - 1, width)[:, None]
            dependent = head + outward * width
            return product(
                self._open(above, side, filled),
                self._sealed(self._below(above, dependent), 1 - side, width - 1 - filled),
                self._factor(slot(side, np.minimum(filled, self.valence)), above, dependent),
            )
        if kind == OPEN:
            reach = np.arange(1, width + 1)[:, None]
            return product(
                self._item(LINK, above, side, reach),
                self._sealed(self._below(above, head + outward * reach), side, width - reach),
            )
        stop = self._factor(slot(side, self.valence), above, 0)
        return product(self._item(OPEN, above, side, width), stop)

    def describe(self, factors: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
        """Each factor's slot, its ancestors from the head up, and its dependent (0: a stop)."""
        base = self.length + 1
        digits = [factors // base**place % base for place in reversed(range(self.order))]
        return factors // base**self.order, digits[:-1], digits[-1]

    def factor_estimate(self) -> int:
        """About how many factors the plan has, without compiling it."""
        arcs = sum(self._chains(words) for words in range(1, self.order + 1))
        stops = 2 * sum(self._chains(words) for words in range(1, self.order)) * self.stops
        return (arcs + stops) * (2 if self.valence else 1)

    def term_estimate(self) -> int:
        """About how many terms the plan adds up, which is its time and its memory."""
        chains = sum(self._chains(words) for words in range(1, self.order + 2))
        return chains + self.factor_estimate()

    def _chains(self, words: int) -> int:
        # Each further ancestor stands left or right of all the words below it.
        return comb(self.length, words) * (2 ** (words - 1) if self.direction == "both" else 1)

    @property
    def _head_digit(self) -> int:
        return int((self.length + 1) ** (self.order - 2))

    def _below(self, above: Nodes | int, word: Nodes) -> Nodes:
        return word * self._head_digit + above // (self.length + 1)

    def _factor(self, slots: Nodes | int, above: Nodes | int, dependent: Nodes | int) -> Nodes:
        base = self.length + 1
        return np.asarray((slots * self._head_digit * base + above) * base + dependent)

    def _item(self, kind: int, above: Nodes, side: Nodes | int, width: Nodes | int) -> Nodes:
        return (FIRST_ITEM_STRATUM + 3 * width + kind) * STRATUM + 2 * above + side

    def _open(self, above: Nodes, side: Nodes | int, width: Nodes) -> Nodes:
        return np.where(width > 0, self._item(OPEN, above, side, width), ONE)

    def _sealed(self, above: Nodes, side: Nodes | int, width: Nodes) -> Nodes:
        if not self.stops:
            return self._open(above, side, width)
        bare = self._factor(slot(side, 0), above, 0)
        return np.where(width > 0, self._item(SEALED, above, side, width), bare)
