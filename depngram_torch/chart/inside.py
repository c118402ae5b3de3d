"""Ding & Yamamoto's recursion as their sections 4.2 and 4.3 have it, for one sentence.

Read this first. `projective.py` has the same rules for a whole batch, and is tested against it.

An N-tuple d = (d0, d1, ...) holds positions: a word, its head, the head's head. The words stand
at 1..l, `</s>` at l + 1 and `<s>` at 0. Link(d) is every way to make d1 the head of d0 and cover
the words between them. Seq(d) is every way for d1 to cover the words out to d0.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

STOP_LEFT, STOP_RIGHT = "</L>", "</R>"

Tuple = tuple[Any, ...]  # d0 may be a stop


def push(x: int | str, d: Tuple) -> Tuple:
    return (x, *d[:-1])  # (10)


def cover(x: int | str, d: Tuple) -> Tuple:
    return (x, *d[1:])  # (11)


def insert(x: int, d: Tuple) -> Tuple:
    return (d[0], x, *d[1:-1])  # (12)


def sentence_probability(p: Callable[[Tuple], Any], length: int, order: int) -> Any:
    """P(S), where `p(d)` is the probability of d0 given the rest of d, as a number or a tensor.

    With tensors, the gradient of ln P(S) by ln p(d) is d's expected count, expression (30).
    The product is in double precision, whatever the factors are in.

    >>> sentence_probability(lambda d: 1, length=3, order=2)  # counts the trees
    7
    """
    root = length + 1

    def factor(d: Tuple) -> Any:
        value = p(d)  # single precision would round the product of 20 words to 0
        if isinstance(value, Tensor):
            return value.double() if value.is_floating_point() else value
        narrow = isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "f"
        return value.astype(np.float64) if narrow else value

    @cache
    def link(d: Tuple) -> Any:
        """β(Link(d)) = Σ_i β(Seq(Left(i, d))) β(Seq(Right(i + 1, d))) p(d): (15) and (24)."""
        first, last = sorted(d[:2])
        left, right = (push, cover) if d[0] < d[1] else (cover, push)  # (16)
        splits = [length] if d[1] == root else range(first, last)  # the root takes one word
        return factor(d) * sum(
            seq(left(STOP_RIGHT if i == first else i, d))  # (18)
            * seq(right(STOP_LEFT if i + 1 == last else i + 1, d))  # (19)
            for i in splits
        )

    @cache
    def seq(d: Tuple) -> Any:
        """β(Seq(d)) = Σ_i β(Seq(Insert(i, d))) β(Link(Cover(i, d))): (17) and (25)."""
        if d[0] in (STOP_LEFT, STOP_RIGHT):
            return 1 if d[1] == root else factor(d)  # (28); `</s>` generates no stop
        first, last = sorted(d[:2])
        stop = push(STOP_LEFT if d[0] < d[1] else STOP_RIGHT, d)  # (20) and (21)
        return sum(
            seq(stop if i == d[0] else insert(i, d)) * link(cover(i, d))
            for i in range(first, last + 1)
            if i != d[1]
        )

    return seq((1, root, *[0] * (order - 2)))  # (29)
