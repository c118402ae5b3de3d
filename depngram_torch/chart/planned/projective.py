"""The rules of `inside.py`, written for all the spans of one width at once.

With ancestors c = (h, g, ...), and c' = (m, h, ...) cut to the same length, on each side of h:

    Link(c, m) = Σ_k  Seq(c, k) · Seq(c', from m back to k+1) · p(m | c)       (15), (24)
    Seq(c, j)  = Σ_m  Link(c, m) · Seq(c', from m out to j)                    (17), (25)
    Seq(c, h)  = p(stop | c)                                                   (28)
    P(S)       = Σ_r  p(r | root) · Seq(r, out to word 1) · Seq(r, out to n)   (29)

Here j is the span's far end, and k the last word that h's nearer dependents cover.

At order 2, the links h → m and m → h have the same sum over k. It is worked out once, as a Split,
which gives Eisner's algorithm. With valence, a stop must see whether its head has a dependent, and
so it is multiplied in last: an Open is a Seq before its stop, and stands for Seq(c, k) in a Link.
Words stand at 1..n, and the root and all above it at 0.
"""

from dataclasses import dataclass
from math import comb
from typing import Literal

import numpy as np
from torch import Tensor

from depngram_torch.chart.planned.plan import FIRST_ITEM_LEVEL, LEVEL, ONE, ZERO, Nodes, product

Direction = Literal["both", "left", "right"]

LEFT, RIGHT = 0, 1
KINDS = SPLIT, LINK, OPEN, SEQ = range(4)  # of item, in the order that one width fills them
LONG_SUMS = 30  # from so many words, a Split also pays above order 2: it leaves p out of the sum

# A history starts with its side: ROOT under the root, and else `side_and_valence`.
ROOT = 0


def side_and_valence(side: Nodes | int, later: Nodes | int) -> Nodes:
    """`later` says that the head has a nearer dependent on that side. Without valence it is 0."""
    return np.asarray(1 + side + 2 * later, dtype=np.int64)


def forbidden(sides: Tensor, direction: str) -> Tensor:
    """Whether `direction` allows no dependent on these sides."""
    on_left = (sides - 1) % 2 == LEFT
    return (sides != ROOT) & (on_left != (direction == "left")) & (direction != "both")


def forced_stops(stops: Tensor, sides: Tensor, direction: str) -> Tensor:
    """The root never stops before its word, and a forbidden side stops at once."""
    return stops.masked_fill(sides == ROOT, 0).masked_fill(forbidden(sides, direction), 1)


@dataclass(frozen=True)
class Projective:
    """Ancestors are the digits of one number in base `length + 1`, the head first."""

    length: int
    order: int = 2
    direction: Direction = "both"
    stops: bool = False
    valence: bool = False
    longest_link: int | None = None  # leaves out the trees that have a longer link between words
    multiroot: bool = False  # the root takes any number of words, as a head like any other

    def goals(self) -> Nodes:
        lengths = np.arange(self.length + 1, dtype=np.int64)[:, None]
        if self.multiroot:
            return product(self._seq(np.zeros_like(lengths), RIGHT, lengths))
        roots = {
            "both": np.arange(1, self.length + 1, dtype=np.int64)[None],
            "left": lengths,
            "right": np.ones_like(lengths),
        }[self.direction]
        above = self._below(0, roots)
        terms = product(
            self._factor(ROOT, 0, roots),
            self._seq(above, LEFT, roots - 1),
            self._seq(above, RIGHT, lengths - roots),
        )
        return np.where(((roots >= 1) & (roots <= lengths))[..., None], terms, ZERO)

    def rule(self, level: int, codes: Nodes) -> Nodes:
        width, kind = divmod(level - FIRST_ITEM_LEVEL, len(KINDS))
        above, side = np.divmod(codes[None], 2)
        head, outward = above // self._head_digit, 2 * side - 1
        if kind == OPEN:
            reach = np.arange(1, min(width, self.longest_link or width) + 1, dtype=np.int64)[
                :, None
            ]
            return product(
                self._item(LINK, above, side, reach),
                self._seq(self._below(above, head + outward * reach), side, width - reach),
            )
        if kind == SEQ:
            stop = self._factor(side_and_valence(side, 1), above, 0)
            return product(self._item(OPEN, above, side, width), stop)
        dependent = head + outward * width
        if kind == LINK and self._has_splits:
            split = self._item(SPLIT, above, side, width)
            if self.order == 2:
                split = self._item(SPLIT, np.minimum(head, dependent), RIGHT, width)
            return product(split, self._factor(side_and_valence(side, 0), above, dependent))
        # With one direction, m has no dependents that face h: so k + 1 = m.
        filled = np.arange(0 if self.direction == "both" else width - 1, width, dtype=np.int64)[
            :, None
        ]
        halves = (
            self._open(above, side, filled),
            self._seq(self._below(above, dependent), 1 - side, width - 1 - filled),
        )
        if kind == SPLIT:
            return product(*halves)
        sides = side_and_valence(side, np.minimum(filled, self.valence))
        return product(*halves, self._factor(sides, above, dependent))

    def describe(self, factors: Tensor) -> tuple[Tensor, list[Tensor], Tensor]:
        """Each factor's side, its ancestors from the head up, and its dependent (0: a stop)."""
        base = self.length + 1
        digits = [factors // base**place % base for place in reversed(range(self.order))]
        return factors // base**self.order, digits[:-1], digits[-1]

    def positions(self, factors: Tensor) -> list[Tensor]:
        """Each factor's dependent, and its ancestors from the head up."""
        _, ancestors, dependent = self.describe(factors)
        return [dependent, *ancestors]

    def factor_estimate(self) -> int:
        arcs = sum(self._chains(words) for words in range(1, self.order + 1))
        stops = 2 * sum(self._chains(words) for words in range(1, self.order)) * self.stops
        return (arcs + stops) * (2 if self.valence else 1)

    def term_estimate(self) -> int:
        chains = sum(self._chains(words) for words in range(1, self.order + 2))
        return chains + self.factor_estimate()

    def _chains(self, words: int) -> int:
        # Each further ancestor stands left or right of all the words below it.
        chains = comb(self.length, words) * (2.0 ** (words - 1) if self.direction == "both" else 1)
        if self.longest_link and self.longest_link < self.length and words > 1:
            near = 1 - (1 - self.longest_link / self.length) ** 2  # the share of the pairs
            chains *= near ** (words / 2)
        return int(chains)

    @property
    def _has_splits(self) -> bool:
        pays = self.order == 2 or (self.length >= LONG_SUMS and not self.stops)
        return pays and self.direction == "both" and not self.valence

    @property
    def _head_digit(self) -> int:
        return int((self.length + 1) ** (self.order - 2))

    def _below(self, above: Nodes | int, word: Nodes) -> Nodes:
        return word * self._head_digit + above // (self.length + 1)

    def _factor(self, sides: Nodes | int, above: Nodes | int, dependent: Nodes | int) -> Nodes:
        base = self.length + 1
        return np.asarray(
            (sides * self._head_digit * base + above) * base + dependent, dtype=np.int64
        )

    def _item(self, kind: int, above: Nodes, side: Nodes | int, width: Nodes | int) -> Nodes:
        level = np.asarray(FIRST_ITEM_LEVEL + len(KINDS) * width + kind, dtype=np.int64)
        return level * LEVEL + 2 * above + side

    def _stop(self, above: Nodes, side: Nodes | int) -> Nodes | int:
        """Of a head that has no dependent on that side, or whose stops ignore the valence."""
        return self._factor(side_and_valence(side, 0), above, 0) if self.stops else ONE

    def _open(self, above: Nodes, side: Nodes | int, width: Nodes) -> Nodes:
        """Without valence, this is the Seq."""
        empty = ONE if self.valence else self._stop(above, side)
        return np.where(width > 0, self._item(OPEN, above, side, width), empty)

    def _seq(self, above: Nodes, side: Nodes | int, width: Nodes) -> Nodes:
        kind = SEQ if self.valence and self.stops else OPEN
        return np.where(width > 0, self._item(kind, above, side, width), self._stop(above, side))
