"""Counting pieces: sets of words in a sentence that hang together, known by their types in order.

Two words are *joined* if they are neighbours, or at most two links apart, as when both are linked
to the word that fills their gap. A piece is connected by such joins, and neither it nor a link
spans more than `SPAN` words. Pieces grow a word at a time, and only the frequent ones grow further
(Agrawal & Srikant's Apriori).

An occurrence is one integer: its first position, and under it a bit for each position from there.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from depngram_torch.counts.keys import distinct, find, sort_keys, with_missing
from depngram_torch.expressions.parsed import ParsedText
from depngram_torch.runtime.indexing import take, total_by

SPAN = 14  # positions, from a piece's first word to its last
MASK = (1 << SPAN) - 1
REACH = SPAN - 1  # in a set of joins, bit REACH + d stands for the word d places to the right
MOST_WORDS = 6
MOST_GAPS = 2
CHUNK = 1 << 16  # positions whose pieces grow at once, so that they stay in the cache
MULTIPLIER = -0x61C8864680B583EB  # 2^64 over the golden ratio


@dataclass(frozen=True)
class Pieces:
    """The frequent pieces of one size."""

    size: int
    keys: Tensor  # [pieces], sorted
    counts: Tensor  # [pieces]
    occurrences: Tensor  # [occurrences], in the order of the text
    piece: Tensor  # [occurrences]

    def count_of(self, types: Tensor) -> Tensor:
        """[n]: of [n, size] `types`; 0 for a piece that is not frequent."""
        return take(with_missing(self.counts, 0), find(self.keys, key_of(types)))

    def types(self, text: ParsedText) -> Tensor:
        """[pieces, size]"""
        one_each = torch.zeros_like(self.keys).scatter_(0, self.piece.long(), self.occurrences)
        return take(text.types, positions(one_each, self.size))


def tree_joins(text: ParsedText) -> Tensor:
    """[positions]: for each word, the set of those that it is joined to."""
    dependents, heads = text.links()
    near = (dependents - heads).abs() <= REACH
    ends, others = (
        torch.cat([x[near], y[near]]) for x, y in ((dependents, heads), (heads, dependents))
    )
    distances = others - ends
    links = total_by(ends, 1 << (REACH + distances), len(text))
    joins = links | window_joins(text, 2)
    # Each word is joined to all that the other end of each of its links is linked to.
    onward = (take(links, others) << (REACH + distances)) >> REACH
    np.bitwise_or.at(joins.numpy(), ends.numpy(), onward.numpy())
    return joins & ((1 << (2 * REACH + 1)) - 1)


def window_joins(text: ParsedText, width: int) -> Tensor:
    """As `tree_joins`, with no tree: all words of a sentence that fit in a window are joined."""
    joins = torch.zeros(len(text), dtype=torch.long)
    for distance in range(1, width):
        together = (text.sentence[distance:] == text.sentence[:-distance]).long()
        joins[:-distance] |= together << (REACH + distance)
        joins[distance:] |= together << (REACH - distance)
    return joins


def count_pieces(text: ParsedText, joins: Tensor, min_count: int) -> Iterator[Pieces]:
    """The pieces seen `min_count` times: those of one word, then of two, and so on."""
    usable = text.is_word & (take(text.counts, text.types) >= min_count)
    # Whole sentences, so that the ways to reach one occurrence meet in one chunk.
    bounds = text.starts[(text.starts // CHUNK).diff(prepend=torch.tensor([-1])) > 0][1:]
    chunks = [(usable.nonzero()[:, 0] << SPAN) | 1]
    for size in range(1, MOST_WORDS + 1):
        pieces = _frequent(text, chunks, size, min_count)
        yield pieces
        if size < MOST_WORDS:
            cuts = torch.searchsorted(pieces.occurrences, bounds << SPAN)
            parts = pieces.occurrences.tensor_split(cuts)
            chunks = [_grown(part, size, joins, usable) for part in parts]


def positions(occurrences: Tensor, size: int) -> Tensor:
    """[occurrences, size], rising."""
    return (occurrences >> SPAN)[:, None] + take(_offsets(size), occurrences & MASK)


def key_of(types: Tensor) -> Tensor:
    """[n]: a 64-bit hash of each row, since six types would not fit in an integer."""
    keys = torch.zeros(len(types), dtype=torch.long)
    for column in types.T:
        keys = (keys + column + 1) * MULTIPLIER
        keys ^= (keys >> 32) & 0xFFFFFFFF
    return keys


def _frequent(text: ParsedText, chunks: list[Tensor], size: int, min_count: int) -> Pieces:
    """Empties `chunks`, to free their memory as it goes."""

    def keys_in(occurrences: Tensor) -> Tensor:
        return key_of(take(text.types, positions(occurrences, size)))

    ordered = sort_keys(torch.cat([keys_in(chunk) for chunk in chunks]))
    later = ordered[min_count - 1 :]
    keys = later[later == ordered[: len(later)]].unique_consecutive()
    counts = torch.searchsorted(ordered, keys, right=True) - torch.searchsorted(ordered, keys)
    del ordered, later
    kept, owners = [], []
    while chunks:
        chunk = chunks.pop(0)
        places = torch.searchsorted(keys, own := keys_in(chunk)).clamp_(max=max(len(keys) - 1, 0))
        frequent = take(keys, places) == own if len(keys) else torch.zeros_like(own).bool()
        kept.append(chunk[frequent])
        owners.append(places[frequent].int())
    return Pieces(size, keys, counts, torch.cat(kept), torch.cat(owners))


def _grown(occurrences: Tensor, size: int, joins: Tensor, usable: Tensor) -> Tensor:
    """The distinct occurrences that have one joined word more."""
    first, own = occurrences >> SPAN, (occurrences & MASK) << REACH
    frontier = torch.zeros_like(own)  # as `own`, a set of joins seen from the first word
    for offset in take(_offsets(size), occurrences & MASK).T:
        frontier |= take(joins, first + offset) << offset
    frontier &= ~own
    grown = [occurrences[:0]]
    while len(rows := frontier.nonzero()[:, 0]):
        first, own, frontier = (take(values, rows) for values in (first, own, frontier))
        bit = frontier & -frontier
        frontier = frontier ^ bit
        distance = torch.frexp(bit.float()).exponent - 1 - REACH
        shift = distance.clamp(max=0)
        mask = (own | bit) >> (REACH + shift)
        fits = (mask <= MASK) & take(usable, first + distance) & take(_few_gaps(), mask & MASK)
        grown.append((((first + shift) << SPAN) | mask)[fits])
    return distinct(torch.cat(grown))


@cache
def _bits() -> Tensor:
    return (torch.arange(MASK + 1)[:, None] >> torch.arange(SPAN)) & 1


@cache
def _offsets(size: int) -> Tensor:
    """[masks, size]: the places of each mask's lowest bits."""
    return (1 - _bits()).argsort(dim=1, stable=True)[:, :size].contiguous()


@cache
def _few_gaps() -> Tensor:
    """[masks]"""
    return (_bits().diff(dim=1) == 1).sum(1) <= MOST_GAPS
