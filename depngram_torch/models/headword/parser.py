"""The left-to-right parser of the paper's Figure 2, after Yuret (1998), for a batch at once."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Parse:
    """Masks of [left, right, batch], true only where left < right."""

    links: Tensor  # the final links: an acyclic, planar graph that joins all the words
    on_arrival: Tensor  # the links that each right word had just after it was read (Eq. 10)


def parse(strengths: Tensor) -> Parse:
    """Link the words, given `strengths` [left, right, batch], which are 0 beyond a sentence's end.

    Each new word tries a link to every earlier one, the nearest first. The link is made if it is
    stronger than all that it would cross and than the weakest of the cycle that it would close;
    those then go. A piece left stranded is joined to the word before it.
    """
    size, _, batch = strengths.shape
    forest = _Forest(size, batch, strengths)
    on_arrival = torch.zeros_like(strengths, dtype=torch.bool)
    for right in range(1, size):
        forest.read(right, strengths[:, right])
        arrived = (forest.right == right) & (forest.strength > 0)
        slots, rows = arrived.nonzero(as_tuple=True)
        on_arrival[forest.left[slots, rows], right, rows] = True
    links = torch.zeros_like(on_arrival)
    slots, rows = (forest.strength > 0).nonzero(as_tuple=True)
    links[forest.left[slots, rows], forest.right[slots, rows], rows] = True
    real = strengths.diagonal(1).T > 0  # [size - 1, batch]: each word but the first
    before, rows = (forest.starts_a_piece()[1:] & real).nonzero(as_tuple=True)
    links[before, before + 1, rows] = True
    return Parse(links, on_arrival)


class _Forest:
    """The links so far, in [slots, batch]. A free slot has strength 0; there is always one."""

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
