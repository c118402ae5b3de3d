"""A hash table over a count table's keys, for a few queries at a time from Python.

There a binary search costs several times as much. The table takes 12 bytes a key.
"""

import math
from itertools import count

import numpy as np

from depngram_torch.counts.backoff_queries import Ints

STEP = 7919  # between probes: far, since one parent's keys lie side by side


class KeyHash:
    """Open addressing, for keys that are `parent * base + symbol`."""

    def __init__(self, keys: Ints, base: int) -> None:
        sizes = count(max(3 * len(keys), 2 * STEP))
        self.size = next(n for n in sizes if all(n % d for d in range(2, math.isqrt(n) + 1)))
        slots = np.full(self.size, -1, np.int32)
        waiting, wanted = np.arange(len(keys), dtype=np.int32), keys % self.size
        while len(waiting):  # of the keys that want a free slot, one gets it
            free = slots.take(wanted) < 0
            slots[wanted[free]] = waiting[free]
            lost = slots.take(wanted) != waiting
            waiting, wanted = waiting[lost], (wanted[lost] + STEP) % self.size
        self.keys, self.slots, self.base = keys.data, slots.data, base

    def find(self, parent: int, symbol: int) -> int:
        """The key's number, or -1 if it is absent."""
        slot = key = parent * self.base + symbol
        while (place := self.slots[slot % self.size]) >= 0 and self.keys[place] != key:
            slot += STEP
        return place
