"""Sets of integer keys, kept as sorted tensors."""

from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from depngram_torch.runtime import memory
from depngram_torch.runtime.indexing import take

MERGE_AFTER = 1 << 24  # keys held back before they are merged, at the least
CACHED_KEYS, WORTH_SORTING = 1 << 17, 1 << 12
SPAN_A_KEY = 2  # keys that span less are numbered in a plain array, with no sort
SPAN_A_QUERY = 32  # keys that span less are found in a plain array, with no search


def sort_keys(keys: Tensor) -> Tensor:
    """`keys`, flat and sorted. On a CPU, NumPy's vectorised sort is the faster and the leaner."""
    if not keys.is_cpu:
        return keys.flatten().sort().values
    return torch.from_numpy(np.sort(keys.numpy(), axis=None))


def distinct(keys: Tensor) -> Tensor:
    """The sorted set of `keys`."""
    return torch.unique_consecutive(sort_keys(keys))


def number_keys(keys: Tensor) -> tuple[Tensor, Tensor]:
    """The sorted set of [n] `keys`, none below -1, and each key's place in it."""
    bits, span = len(keys).bit_length(), int(keys.max()) + 2 if keys.is_cpu and len(keys) else 0
    if 0 < span <= SPAN_A_KEY * len(keys):
        slots = keys + 1
        present = torch.zeros(span, dtype=torch.bool).index_fill_(0, slots, True)
        return present.nonzero()[:, 0].sub_(1), take(present.cumsum(0).sub_(1), slots)
    if not span or span >> (63 - bits):
        ordered, places = torch.unique(keys, return_inverse=True)
        return ordered, places
    # With its row in the low bits of each key, NumPy's vectorised sort serves as an argsort.
    packed = keys.numpy() << bits
    packed |= np.arange(len(keys), dtype=np.int64)
    packed.sort()
    rows = torch.from_numpy(packed & ((1 << bits) - 1))
    packed >>= bits
    ordered, places = torch.unique_consecutive(torch.from_numpy(packed), return_inverse=True)
    return ordered, torch.empty_like(places).scatter_(0, rows, places)


def union(
    parts: Iterable[Tensor], device: torch.device, merge: Callable[[Tensor], Tensor] = distinct
) -> Tensor:
    """The sorted set of all `parts`, in memory proportional to the result."""
    held = [torch.empty(0, dtype=torch.long, device=device)]
    waiting = 0
    for part in parts:
        held.append(part.flatten())
        waiting += part.numel()
        if waiting > max(MERGE_AFTER, len(held[0])):
            held, waiting = [torch.cat(held)], 0
            held = [merge(held[0])]
    held = [torch.cat(held)]
    return merge(held[0])


def concatenate_(parts: list[Tensor]) -> Tensor:
    """`torch.cat` of vectors, which empties `parts` as it goes, and so never holds them twice."""
    whole, end = parts[0].new_empty(sum(map(len, parts))), 0
    while parts:
        start, end = end, end + len(parts[0])
        whole[start:end] = parts.pop(0)
        if parts:
            memory.trim()
    return whole


def find(keys: Tensor, queries: Tensor) -> Tensor:
    """Each query's place in the sorted `keys`, or `len(keys)` if it is not there."""
    if len(keys) == 0:
        return torch.zeros_like(queries)
    if not keys.is_cpu or queries.numel() <= WORTH_SORTING:
        return _search(keys, queries)
    span = int(keys[-1]) + 1
    if keys[0] >= 0 and span + 4 * len(keys) < SPAN_A_QUERY * queries.numel():
        places = torch.full((span + 2,), len(keys))  # of every key from -1 to `span`
        places[1:].scatter_(0, keys.long(), torch.arange(len(keys)))
        return take(places, queries.clamp(-1, span).add_(1))
    if len(keys) > CACHED_KEYS:
        # In order, each search finds in cache most of what the last one read.
        ordered, places = number_keys(queries.flatten())
        return take(_search(keys, ordered), places).view(queries.shape)
    return _search(keys, queries)


def _search(keys: Tensor, queries: Tensor) -> Tensor:
    places = torch.searchsorted(keys, queries.contiguous()).clamp_(max=len(keys) - 1)
    return places.masked_fill_(take(keys, places) != queries, len(keys))


def narrow_to_int32(places: Tensor, keys: Tensor) -> Tensor:
    """int32 wherever it can hold them, since these numbers are most of a run's memory."""
    return places.int() if len(keys) < torch.iinfo(torch.int32).max else places


def with_missing(values: Tensor, missing: float) -> Tensor:
    """Append the entry `missing`, at the index that `find` gives to an absent key."""
    return torch.cat([values, values.new_full((1, *values.shape[1:]), missing)])


def expand_ranges(starts: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The members of each [start, start + size), end to end: each one's range, and its value."""
    owners = torch.repeat_interleave(sizes)
    shifts = starts - (sizes.cumsum(0, dtype=sizes.dtype) - sizes)
    members = torch.arange(len(owners), dtype=sizes.dtype, device=sizes.device)
    return owners, members.add_(take(shifts, owners))


def places_between(keys: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """`expand_ranges` of the places in the sorted `keys` that hold each [low, high)."""
    starts = torch.searchsorted(keys, low)
    return expand_ranges(starts, torch.searchsorted(keys, high) - starts)


def zero_counts(
    shape: tuple[int, ...], device: torch.device, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Zeros, to be added to at random places."""
    if device.type == "cpu":  # NumPy asks for huge pages, which spare most address look-ups
        return torch.from_numpy(np.zeros(shape, torch.empty(0, dtype=dtype).numpy().dtype))
    return torch.zeros(shape, dtype=dtype, device=device)
