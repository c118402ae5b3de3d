"""The trees of a shift-reduce parser that generates its words (compare Buys & Blunsom 2018).

The stack starts as the root, 0. Before each word, the top may be reduced, again and again, as a
right dependent of the word under it. The top that stays draws the word. The new word then pops its
left dependents, and is pushed. Each projective tree has one derivation.

A[i,j] is the chance that i is on top again after word j, and B[i,j] the same with j drawn but not
yet pushed:

    A[i,i] = 1
    B[i,j] = A[i,j-1] · draw(i,j-1)  +  Σ_k B[i,k] · push(i,k) · B[k,j] · left(k,j)     i < k < j
    A[i,j] = Σ_k B[i,k] · push(i,k) · A[k,j] · reduce(k,j)                              i < k <= j
    P(S)   = A[0,n]

The root is never popped, and draws only the first word and `</s>`, so a tree has one root. Every
item and factor of a word comes in two copies, for when it lies directly on the root and when it
does not: to reduce such a word is to end the sentence.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from depngram_torch.chart.planned.plan import FIRST_ITEM_LEVEL, LEVEL, ONE, ZERO, Nodes, product

# Factors. LINK has weight 1, and is there to be counted: it names the head of a reduced word.
DRAW, PUSH, REDUCE, LEFT, LINK = range(5)
# The levels of one width: B; its products with a decision; A; and A · reduce.
B, DECIDED, A, REDUCED = range(4)
LEVELS = 4


def pair_number(top: Tensor, last: Tensor) -> Tensor:
    """The place of (top, last) in `ShiftReduce.pairs`."""
    return last * (last + 1) // 2 + top


@dataclass(frozen=True)
class ShiftReduce:
    """A factor is a kind of decision, whether its top is on the root, and a pair of positions."""

    length: int

    def pairs(self) -> Tensor:
        """[2, pairs]: each top i and last word j >= i, ordered by j and then by i."""
        return torch.tril_indices(self.length + 1, self.length + 1).flip(0)

    def describe(self, codes: Tensor) -> tuple[Tensor, ...]:
        """The kind, `on_root`, top and last word of each factor."""
        size = self.length + 1
        return codes // size**2 // 2, codes // size**2 % 2, codes // size % size, codes % size

    def links(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        """The dependent and the head of each factor's link, or 0 and 0 if it makes none."""
        kind, _, top, last = self.describe(codes)
        left, right = kind == LEFT, kind == LINK
        return top * left + last * right, last * left + top * right

    def goals(self) -> Nodes:
        lengths = np.arange(self.length + 1)[:, None]
        return product(np.where(lengths > 0, self._item(A, 0, 0, 0, lengths), ZERO))

    def rule(self, level: int, codes: Nodes) -> Nodes:
        width, step = divmod(level - FIRST_ITEM_LEVEL, LEVELS)
        kind, rest = np.divmod(codes[None], 2 * (self.length + 1))
        on_root, i = np.divmod(rest, self.length + 1)
        j, k = i + width, i + np.arange(1, width + 1)[:, None]
        k_on_root = (i == 0).astype(np.int64)
        if step == B:
            draw = np.where((i > 0) | (j == 1), self._factor(DRAW, on_root, i, j - 1), ZERO)
            pushed = self._item(DECIDED, PUSH, on_root, i, k[:-1])
            popped = product(pushed, self._item(DECIDED, LEFT, k_on_root, k[:-1], j))
            return np.concatenate([product(self._a(on_root, i, j - 1), draw), popped])
        if step == DECIDED:  # B · left, B · push, or B · push · link
            choice = self._factor(np.where(kind == LEFT, LEFT, PUSH), on_root, i, j)
            link = np.where(kind == LINK, self._factor(LINK, 0, i, j), ONE)
            return product(self._item(B, 0, on_root, i, j), np.where(i > 0, choice, ONE), link)
        if step == A:
            linked = self._item(DECIDED, LINK, on_root, i, k)
            return product(linked, self._item(REDUCED, 0, k_on_root, k, j))
        return product(self._a(on_root, i, j), self._factor(REDUCE, on_root, i, j))

    def factor_estimate(self) -> int:
        return 9 * self.length * (self.length + 1) // 2

    def term_estimate(self) -> int:
        return 2 * self.length**3 // 3 + self.factor_estimate()

    def _factor(self, kind: Nodes | int, on_root: Nodes | int, i: Nodes, j: Nodes) -> Nodes:
        size = self.length + 1
        return np.asarray(((2 * kind + on_root) * size + i) * size + j, np.int64)

    def _item(self, step: int, kind: int, on_root: Nodes | int, i: Nodes | int, j: Nodes) -> Nodes:
        level = np.asarray(FIRST_ITEM_LEVEL + LEVELS * (j - i) + step, np.int64)
        return np.asarray(level * LEVEL + (2 * kind + on_root) * (self.length + 1) + i, np.int64)

    def _a(self, on_root: Nodes, i: Nodes, j: Nodes) -> Nodes:
        return np.where(j > i, self._item(A, 0, on_root, i, j), ONE)
