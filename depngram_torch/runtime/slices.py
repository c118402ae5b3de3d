"""Vectors of which each rank holds a slice. The whole is the slices end to end, in rank order.

Every function is a collective: all ranks call it, in the same order.
"""

from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from depngram_torch.runtime.ranks import Ranks

PIECE = 1 << 21  # about the most entries that a rank sends or receives at once

Bounds = list[int]  # rank r has the entries from bounds[r] up to bounds[r + 1]


def bounds_of(size: int, ranks: Ranks) -> Bounds:
    """The bounds of all ranks' slices, given the `size` of this rank's."""
    return [0, *accumulate(ranks.gather_numbers(size))]


def even_slice(values: Tensor, ranks: Ranks) -> Tensor:
    """This rank's slice of a vector that every rank has whole."""
    return values.tensor_split(ranks.size)[ranks.rank]


def gather_whole(own: Tensor, ranks: Ranks) -> Tensor:
    """The whole vector, on every rank."""
    return own if ranks.size == 1 else torch.cat(ranks.gather(own))


def reslice(own: Tensor, size: int, ranks: Ranks) -> Tensor:
    """Move entries between the ranks' slices, so that this rank has `size` of them."""
    old, new = bounds_of(len(own), ranks), bounds_of(size, ranks)
    return own if old == new else _move_slices(own, old, new, ranks)


def gathered_pieces(own: Tensor, bounds: Bounds, ranks: Ranks) -> Iterator[Tensor]:
    """On rank 0, the whole vector a piece at a time. On the others, as many empty tensors."""
    for start, end in _windows(bounds[-1]):
        inside = [min(max(bound, start), end) for bound in bounds]
        first, last = (bound - bounds[ranks.rank] for bound in inside[ranks.rank : ranks.rank + 2])
        piece = own[first:last] if first < last else own[:0]
        yield _move_slices(piece, inside, [start] + [end] * ranks.size, ranks)


def scatter_slices(
    read: Callable[[int, int], Tensor], size: int, dtype: torch.dtype, ranks: Ranks
) -> Tensor:
    """An even slice of a vector on the CPU, which rank 0 alone can `read` from start to end."""
    bounds = [size * rank // ranks.size for rank in range(ranks.size + 1)]
    own, filled = torch.empty(bounds[ranks.rank + 1] - bounds[ranks.rank], dtype=dtype), 0
    for start, end in _windows(size):
        inside = [min(max(bound, start), end) for bound in bounds]
        piece = read(start, end) if ranks.writes else own[:0]
        piece = _move_slices(piece, [start] + [end] * ranks.size, inside, ranks)
        own[filled : filled + len(piece)] = piece
        filled += len(piece)
    return own


def _windows(size: int) -> Iterator[tuple[int, int]]:
    return pairwise([*range(0, size, PIECE), size])


def _move_slices(own: Tensor, old: Bounds, new: Bounds, ranks: Ranks) -> Tensor:
    def overlaps(mine: Bounds, theirs: Bounds) -> list[int]:
        low, high = mine[ranks.rank : ranks.rank + 2]
        return [max(0, min(high, end) - max(low, start)) for start, end in pairwise(theirs)]

    return ranks.all_to_all(own, overlaps(old, new), overlaps(new, old))
