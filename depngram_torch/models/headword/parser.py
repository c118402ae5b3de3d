"""Gao & Suzuki's Section 3.1: the probability of a link between two headwords (the paper's
dependency d), and the left-to-right parser, after Yuret (1998), for a batch at once.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.batches import bucket
from depngram_torch.corpus.vocabulary import UNK
from depngram_torch.counts.keys import find, union, with_missing
from depngram_torch.runtime.indexing import take, total_by

BATCH_PAIRS = 1 << 20  # positions squared, times sentences
MIN_PROBABILITY = 1e-12  # keeps a link possible where training saw none


@dataclass(frozen=True)
class Headwords:
    """The headwords of sentences that have about as many."""

    rows: Tensor  # [batch]: the sentences
    words: Tensor  # [positions, batch]
    real: Tensor  # [positions, batch]: false for padding
    places: Tensor  # [positions, batch]: where each stands among the corpus's headwords

    @property
    def pairs(self) -> Tensor:
        """[left, right, batch]: true for two headwords, in their order."""
        positions = torch.arange(len(self.words), device=self.words.device)
        return (positions[:, None] < positions)[:, :, None] & self.real

    def ends(self, pairs: Tensor) -> tuple[Tensor, Tensor]:
        """The left and the right word of each pair in the mask `pairs`."""
        return self.words[:, None].masked_select(pairs), self.words.masked_select(pairs)


def headwords_of(corpus: Corpus, is_headword: Tensor) -> Corpus:
    """The corpus without its function words."""
    kept = take(is_headword.cpu(), corpus.ids)
    sentences = torch.repeat_interleave(corpus.lengths)
    return Corpus(corpus.ids[kept], total_by(sentences, kept.long(), len(corpus)))


def batches(headwords: Corpus, device: torch.device) -> Iterator[Headwords]:
    """Batches of the sentences that have a headword."""
    having = headwords.lengths.nonzero().flatten()
    for batch in bucket(headwords.lengths, having, lambda length: 1 + BATCH_PAIRS // length**2):
        rows, words = batch.rows, headwords.padded(batch.rows, UNK)
        positions = torch.arange(len(words))[:, None]
        parts = rows, words, positions < batch.lengths, headwords.starts[rows] + positions
        yield Headwords(*(part.to(device) for part in parts))


@dataclass(frozen=True)
class LinkModel:
    """The parsing model: P(d), the probability that two headwords are linked (Eq. 4-6)."""

    base: int  # the size of the vocabulary
    pairs: Tensor  # sorted keys, left word * base + right word
    together: Tensor  # [pairs]: C(wi, wj), the times that they stood in one sentence
    linked: Tensor  # [pairs]: C(wi, wj, R), the times that they were linked
    smoothing: float  # s: an estimate η / δ of Eq. 5 has the weight λ = δ / (δ + s)

    @classmethod
    def initial(
        cls, text: Sequence[Headwords], window: int, base: int, s: float, device: torch.device
    ) -> "LinkModel":
        """Section 3.3, "Initialize": all headwords within a window of N are linked."""
        ends = (batch.ends(batch.pairs) for batch in text)
        pairs = union((left * base + right for left, right in ends), device)
        together = _count_pairs(pairs, base, (b.ends(b.pairs) for b in text))
        near = (b.ends(b.pairs.permute(2, 0, 1).tril(window - 1).permute(1, 2, 0)) for b in text)
        return cls(base, pairs, together, _count_pairs(pairs, base, near), s)

    def recount(self, text: Sequence[Headwords]) -> Tensor:
        """Section 3.3, "(Re-)parse" and "Re-estimate": C(wi, wj, R) in the parses of `text`."""
        links = (batch.ends(parse(self.strengths(batch)).links) for batch in text)
        return _count_pairs(self.pairs, self.base, links)

    def probs(self, left: Tensor, right: Tensor) -> Tensor:
        """P(d) by Eq. 6, in float64. Each λ E + (1-λ) E' comes to (η + s E') / (δ + s)."""
        pair, by_left, by_right = self._counts
        linked, together = by_left.sum(0)
        estimate = linked / together.clamp(min=1)  # E4; then E23 and E1
        either = take(by_left, left) + take(by_right, right)
        for counts in (either, take(pair, find(self.pairs, left * self.base + right))):
            estimate = (counts[:, 0] + self.smoothing * estimate) / (counts[:, 1] + self.smoothing)
        return estimate.clamp_(min=MIN_PROBABILITY)

    def strengths(self, batch: Headwords) -> Tensor:
        """[left, right, batch]: P(d), the paper's strength, for each pair; 0 elsewhere."""
        pairs = batch.pairs
        probs = self.probs(*batch.ends(pairs))
        return probs.new_zeros(pairs.shape).masked_scatter_(pairs, probs)

    def link_words(self) -> tuple[Tensor, Tensor]:
        """The left and the right word of every link that was counted."""
        keys = self.pairs.repeat_interleave(self.linked)
        return keys // self.base, keys % self.base

    @cached_property
    def _counts(self) -> tuple[Tensor, Tensor, Tensor]:
        """(η, δ) of each pair, of each word on the left, and of each word on the right."""
        counts = torch.stack([self.linked, self.together], 1).double()
        by_left = total_by(self.pairs // self.base, counts, self.base)
        by_right = total_by(self.pairs % self.base, counts, self.base)
        return with_missing(counts, 0), by_left, by_right


def _count_pairs(pairs: Tensor, base: int, seen: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    """[pairs]: how often each is among the (left words, right words) of `seen`."""
    counts = torch.zeros_like(pairs)
    for left, right in seen:
        counts.index_add_(0, find(pairs, left * base + right), torch.ones_like(left))
    return counts


@dataclass(frozen=True)
class Parse:
    """Masks of [left, right, batch], true only where left < right."""

    links: Tensor  # the final links: an acyclic, planar graph that joins all the words
    on_arrival: Tensor  # the links that each right word had just after it was read (Eq. 10)


def parse(strengths: Tensor) -> Parse:
    """DEPENDENCY-PARSING of Figure 2. `strengths` [left, right, batch] are 0 for padding.

    Each new word tries a link to every earlier one, the nearest first. The link is made if it is
    stronger than all that it would cross and than the weakest of the cycle that it would close;
    those then go. A piece left disconnected is joined to the word before it (footnote 3).
    """
    size, _, batch = strengths.shape
    stack = _Stack(size, batch, strengths)
    on_arrival = torch.zeros_like(strengths, dtype=torch.bool)
    for right in range(1, size):
        stack.read(right, strengths[:, right])
        arrived = (stack.right == right) & (stack.strength > 0)
        slots, rows = arrived.nonzero(as_tuple=True)
        on_arrival[stack.left[slots, rows], right, rows] = True
    links = torch.zeros_like(on_arrival)
    slots, rows = (stack.strength > 0).nonzero(as_tuple=True)
    links[stack.left[slots, rows], stack.right[slots, rows], rows] = True
    real = strengths.diagonal(1).T > 0  # [size - 1, batch]: each word but the first
    before, rows = (stack.starts_a_piece()[1:] & real).nonzero(as_tuple=True)
    links[before, before + 1, rows] = True
    return Parse(links, on_arrival)


class _Stack:
    """The links so far, the paper's stack D_j, as [slots, batch]. A free slot has strength 0."""

    def __init__(self, size: int, batch: int, like: Tensor) -> None:
        self.strength = like.new_zeros(size, batch)
        self.left = torch.zeros_like(self.strength, dtype=torch.long)
        self.right = torch.zeros_like(self.left)

    def read(self, word: int, offers: Tensor) -> None:
        """Try each link from an earlier word to `word`; `offers` is [earlier word, batch]."""
        # The words up to this one have at most `word` links, so later slots are still free.
        strength, left, right = (t[: word + 1] for t in (self.strength, self.left, self.right))
        # For each earlier word, the weakest link on its path to `word`: 0 if there is no path.
        weakest, weakest_slot = torch.zeros_like(strength), torch.zeros_like(left)
        for earlier in range(word - 1, -1, -1):
            offer = offers[earlier : earlier + 1]
            # In a planar graph, a path to the right leaves each word by its longest link.
            reach, longest = (right * ((left == earlier) & (strength > 0))).max(0, keepdim=True)
            first, rest = strength.gather(0, longest), weakest.gather(0, reach)
            cycle = torch.minimum(first, rest)
            cycle_slot = longest.where(first < rest, weakest_slot.gather(0, reach))
            crossed = (left < earlier) & (right > earlier)
            wins = offer > torch.maximum(cycle, (strength * crossed).amax(0, keepdim=True))
            strength.masked_fill_(crossed & wins, 0)
            # The new link takes the slot of the one that it displaces from its cycle, if any.
            slot = cycle_slot.where(wins & (cycle > 0), strength.min(0, keepdim=True).indices)
            strength.scatter_(0, slot, offer * wins)
            left.scatter_(0, slot, earlier)
            right.scatter_(0, slot, word)
            weakest[earlier] = offer.where(wins, cycle)
            weakest_slot[earlier] = slot.where(wins, cycle_slot)

    def starts_a_piece(self) -> Tensor:
        """[words, batch]: whether no path joins the word to an earlier one."""
        words = torch.arange(len(self.left), device=self.left.device)[:, None]
        left, right = self.left * (self.strength > 0), self.right * (self.strength > 0)
        earliest = words.expand_as(left)
        while True:
            spread = earliest.scatter_reduce(0, right, earliest.gather(0, left), "amin")
            spread = spread.scatter_reduce(0, left, spread.gather(0, right), "amin")
            if torch.equal(spread, earliest):
                return earliest == words
            earliest = spread
