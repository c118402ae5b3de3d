"""Tokenising a text on several ranks, which take its blocks of lines in turn."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import count, islice
from typing import TypeVar

import numpy as np
import torch

from depngram_torch.errors import UserError
from depngram_torch.io.atomic import encoded
from depngram_torch.runtime.ranks import Ranks

Line = TypeVar("Line", bound=tuple[int, str | Sequence[str]])

BLOCK = 1024  # lines


class LineShare:
    """Every rank reads all the lines, and keeps their checksum to compare with the others'."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks, self.digest = ranks, hashlib.sha256()

    def of(self, lines: Iterable[Line]) -> Iterator[Line]:
        """This rank's lines."""
        return iter(lines) if self.ranks.size == 1 else self._own_lines(iter(lines))

    def joined(
        self, types: np.ndarray, lengths: np.ndarray, lines: np.ndarray, spellings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Merge these fields of each rank's `PackedSentences` into those of the whole text."""
        ranks, places = self.ranks, defaultdict[str, int](count().__next__)
        for rank, digest in enumerate(digests := ranks.gather_objects(self.digest.digest())):
            if digest != digests[0]:
                raise UserError(
                    f"Ranks 0 and {rank} differ in data.train; give every machine the same text."
                )
        numbers = [
            np.fromiter(map(places.__getitem__, own), np.int32, len(own))
            for own in ranks.gather_objects(spellings.tolist())
        ]
        starts = np.arange(BLOCK, len(lengths), BLOCK, dtype=np.int64)
        word_starts = lengths.cumsum()[starts - 1]
        return (
            self._interleave(numbers[ranks.rank][types], word_starts),
            self._interleave(lengths, starts),
            self._interleave(lines, starts),
            np.array(list(places), object),
        )

    def _own_lines(self, lines: Iterator[Line]) -> Iterator[Line]:
        for number, block in enumerate(iter(lambda: list(islice(lines, BLOCK)), [])):
            self.digest.update(encoded("".join([f"{text}\n" for _, text in block])))
            if number % self.ranks.size == self.ranks.rank:
                yield from block

    def _interleave(self, own: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """All ranks' values in the text's order. `starts` are those of this rank's later blocks."""
        values, cuts = (self.ranks.gather(torch.from_numpy(array)) for array in (own, starts))
        blocks = [np.split(v.numpy(), at.numpy()) for v, at in zip(values, cuts, strict=True)]
        turns = range(len(blocks[0]))
        return np.concatenate([own[turn] for turn in turns for own in blocks if turn < len(own)])
