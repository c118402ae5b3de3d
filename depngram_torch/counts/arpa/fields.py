"""The fields of a block of ARPA lines, turned into numbers and word ids by array operations.

Bytes are read eight at a time, as little-endian 64-bit integers, so that the work for a field is
a few operations whatever its length.
"""

from itertools import count

import numpy as np
from numpy.typing import NDArray

from depngram_torch.counts.backoff_queries import Ints

Eights = NDArray[np.uint64]

SEPARATORS = b" \t\n"  # as in KenLM, any other byte may stand in a word
LOW_BYTES = np.array([(1 << 8 * n) - 1 for n in range(9)], np.uint64)
ZERO_DIGITS = np.uint64(0x3030303030303030)
MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 divided by the golden ratio
LONG_WORD = 128  # bytes, past which a word is hashed on its own


class Fields:
    """Where each field of some whole lines starts, how long it is, and which begin a line."""

    def __init__(self, lines: bytes) -> None:
        self.text = b"".join([b"\n", lines, bytes(24)])
        self.bytes = np.frombuffer(self.text, np.uint8)
        self.eights = np.ndarray(len(self.text) - 7, "<u8", self.text, strides=(1,))
        gaps = np.flatnonzero(self.bytes[: len(lines) + 1] <= ord(" "))
        kinds = self.bytes.take(gaps)
        separates = np.logical_or.reduce([kinds == byte for byte in SEPARATORS])
        if not separates.all():
            gaps, kinds = gaps[separates], kinds[separates]
        self.starts = gaps[:-1] + 1
        self.lengths = gaps[1:] - self.starts
        breaks = np.flatnonzero(kinds == ord("\n"))
        self.line_count = len(breaks) - 1
        if not self.lengths.all():  # blank lines, or runs of spaces
            filled = np.flatnonzero(self.lengths)
            self.starts, self.lengths = self.starts.take(filled), self.lengths.take(filled)
            breaks = np.unique(filled.searchsorted(breaks))
        self.firsts = breaks[:-1]  # the first field of each line that has any
        self.counts = np.diff(breaks)

    def spelling(self, field: int) -> bytes:
        return self.text[self.starts[field] : self.starts[field] + self.lengths[field]]

    def spellings(self, fields: Ints) -> list[bytes]:
        starts = self.starts.take(fields)
        spans = map(slice, starts.tolist(), (starts + self.lengths.take(fields)).tolist())
        return list(map(self.text.__getitem__, spans))

    def lines_before(self, field: int) -> int:
        return self.text.count(b"\n", 1, self.starts[field])

    def numbers(self, fields: Ints) -> NDArray[np.float64]:
        """The fields' values. Raises `NotANumber` for the first that has none."""
        starts = self.starts.take(fields)
        negative = self.bytes.take(starts) == ord("-")
        starts += negative
        # Nearly all are one digit, then perhaps a point and up to 16 decimals.
        units = self.bytes.take(starts) - np.uint8(ord("0"))
        decimals = self.lengths.take(fields) - negative - 2
        plain = (units < 10) & ((self.bytes[1:].take(starts) == ord(".")) | (decimals < 0))
        digits, valid = self._digits(starts + 2, decimals)
        values = units + digits * 1e-8
        plain &= valid
        longer = np.flatnonzero(decimals > 8)
        if len(longer):
            digits, valid = self._digits(starts[longer] + 10, decimals[longer] - 8)
            values[longer] += digits * 1e-16
            plain[longer] &= valid & (decimals[longer] <= 16)
        values *= 1 - 2 * negative.view(np.int8)
        others = np.flatnonzero(~plain)
        if len(others):
            values[others] = self._other_numbers(fields[others])
        return values

    def _digits(self, starts: Ints, lengths: Ints) -> tuple[Ints, NDArray[np.bool_]]:
        """Up to eight digits as a number, with zeros after them; and whether they are digits."""
        digits = (self.eights[starts] ^ ZERO_DIGITS) & LOW_BYTES.take(lengths, mode="clip")
        valid = ((digits + np.uint64(0x7676767676767676)) | digits) & np.uint64(0x8080808080808080)
        # Join neighbours into pairs, the pairs into fours, and those into one.
        for width, mask in ((1, 0x00FF00FF00FF00FF), (2, 0x0000FFFF0000FFFF), (4, 0xFFFFFFFF)):
            digits *= np.uint64((10**width << 8 * width) + 1)
            digits >>= np.uint64(8 * width)
            digits &= np.uint64(mask)
        return digits.view(np.int64), valid == 0

    def _other_numbers(self, fields: Ints) -> list[float]:
        values: list[float] = []
        try:
            values.extend(map(float, self.spellings(fields)))
        except ValueError:
            raise NotANumber(int(fields[len(values)])) from None
        return values

    def hashes(self, fields: Ints, seed: int) -> Eights:
        """A 64-bit hash of each field. Its high bits are the best mixed."""
        starts, lengths = self.starts.take(fields), self.lengths.take(fields)
        salt = np.uint64(seed * 0xD6E8FEB86659FD93 % 2**64)
        hashes = self._mixed(lengths.view(np.uint64) * salt, starts, lengths)
        rows = np.flatnonzero(lengths > 8)
        if (long := lengths.take(rows) > LONG_WORD).any():
            words = self.spellings(fields[rows[long]])
            hashes[rows[long]] = [hash((seed, word)) % 2**64 for word in words]
            rows = rows[~long]
        for offset in count(8, 8):
            if not len(rows):
                break
            left, before = lengths.take(rows) - offset, hashes.take(rows)
            before ^= before >> np.uint64(32)  # so that no later byte can undo an earlier one
            before *= MIXER
            before ^= before >> np.uint64(32)
            hashes[rows] = self._mixed(before, starts.take(rows) + offset, left)
            rows = rows[left > 8]
        return hashes

    def _mixed(self, hashes: Eights, starts: Ints, lengths: Ints) -> Eights:
        pieces = self.eights[starts]
        pieces &= LOW_BYTES.take(lengths, mode="clip")
        pieces ^= hashes
        pieces *= MIXER
        return pieces


class NotANumber(Exception):
    """A field is not a number. The exception's argument is that field's index."""


class WordIndex:
    """From spellings to ids, by open addressing on their 64-bit hashes, as KenLM has it."""

    def __init__(self, ids: dict[bytes, int]) -> None:
        fields = Fields(b"".join(word + b"\n" for word in ids))
        for self.seed in count(1):
            hashes = fields.hashes(fields.firsts, self.seed)
            if len(np.unique(hashes)) == len(hashes):
                break
        # Entry 0 is what an empty slot holds.
        self.hashes = np.concatenate([np.zeros(1, np.uint64), hashes])
        self.ids = np.array([-1, *ids.values()], np.int32)
        bits = (4 * len(ids)).bit_length()
        self.shift = np.uint64(64 - bits)
        self.entries = np.zeros(1 << bits, np.int32)
        waiting, slots = np.arange(1, len(ids) + 1), (hashes >> self.shift).view(np.int64)
        while len(waiting):
            free = np.flatnonzero(self.entries.take(slots, mode="wrap") == 0)
            # The earliest word wins a slot, as it is usually the commoner.
            self.entries.put(slots[free[::-1]], waiting[free[::-1]], mode="wrap")
            lost = self.entries.take(slots, mode="wrap") != waiting
            waiting, slots = waiting[lost], slots[lost] + 1

    def find(self, block: Fields, fields: Ints) -> NDArray[np.int32]:
        """The id of each field, or -1."""
        hashes = block.hashes(fields, self.seed)
        slots = (hashes >> self.shift).view(np.int64)
        entries = self.entries.take(slots).astype(np.int64)
        rows = np.flatnonzero(self.hashes.take(entries) != hashes)
        for probe in count(1):
            rows = rows[entries.take(rows) > 0]
            if not len(rows):
                break
            entries[rows] = found = self.entries.take(slots.take(rows) + probe, mode="wrap")
            rows = rows[self.hashes.take(found) != hashes.take(rows)]
        return self.ids.take(entries)
