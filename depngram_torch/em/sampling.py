"""Sentences drawn top-down, a whole frontier of decisions at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.chart.planned.projective import (
    LEFT,
    RIGHT,
    ROOT,
    Projective,
    forbidden,
    forced_stops,
)
from depngram_torch.corpus.vocabulary import EOS
from depngram_torch.counts.interpolated import Parameters
from depngram_torch.protocol.sampling import Draws

TREES_A_ROUND = 4096


def draw_trees(parameters: Parameters, grammar: Projective, seed: int) -> Draws:
    """A tree that passes `grammar.length` words is dropped."""
    sampler = _Sampler(parameters)
    generator = torch.Generator(parameters.floor.device).manual_seed(seed)
    while True:
        yield _grow(parameters, grammar, sampler, generator), TREES_A_ROUND


@dataclass
class _Round:
    """The words that one round of decisions added. Trees' roots are the first nodes."""

    tree: Tensor
    word: Tensor
    head: Tensor  # a node's number
    side: Tensor


def _grow(
    parameters: Parameters, grammar: Projective, sampler: "_Sampler", generator: torch.Generator
) -> list[list[int]]:
    device = parameters.floor.device
    tree = torch.arange(TREES_A_ROUND, device=device)
    # One column for each head that is still deciding: its tree, its node, then its history.
    above = [torch.full_like(tree, EOS * (2 if k else 1)) for k in range(grammar.order - 1)]
    frontier = torch.stack([tree, tree, torch.full_like(tree, ROOT), *above])
    sizes, nodes, rounds = torch.zeros_like(tree), 0, []
    while frontier.shape[1]:
        history = list(frontier[2:])
        shape = (2 * grammar.order + 4, frontier.shape[1])
        chance = torch.rand(shape, generator=generator, dtype=torch.float64, device=device)
        word = sampler.draw(history, chance[1:])
        if grammar.valence:
            stops = forced_stops(parameters.stop_probs(history), history[0], grammar.direction)
            word[chance[0] < stops] = EOS
        word[forbidden(history[0], grammar.direction)] = EOS
        frontier, word = frontier[:, word != EOS], word[word != EOS]
        tree, head, sides, *above = frontier
        side = torch.where(sides == ROOT, LEFT, (sides - 1) % 2)
        rounds.append(_Round(tree, word, head, side))
        sizes.index_add_(0, tree, torch.ones_like(tree))

        node = torch.arange(nodes, nodes + len(word), device=device)
        nodes += len(word)
        ancestors = [word, 2 * above[0] + side, *above[1:]][: len(above)]
        born = [
            torch.stack([tree, node, torch.full_like(tree, 1 + s), *ancestors])
            for s in (LEFT, RIGHT)
        ]
        again = torch.stack([tree, head, 1 + side + 2 * grammar.valence, *above])
        frontier = torch.cat([again[:, sides != ROOT], *born], dim=1)
        frontier = frontier[:, sizes[frontier[0]] <= grammar.length]
    return _order_words(rounds, sizes, grammar.length)


def _order_words(rounds: list[_Round], sizes: Tensor, longest: int) -> list[list[int]]:
    """Each tree's words in order. A head gains at most one dependent a side in each round."""
    counts = [len(added.word) for added in rounds]
    spans = sizes.new_zeros(sum(counts), 2)  # the words on each side of a node
    by_round = spans.split(counts)
    for added, own in zip(rounds[:0:-1], by_round[:0:-1], strict=True):
        spans.index_put_((added.head, added.side), own.sum(1) + 1, accumulate=True)
    places, filled = sizes.new_zeros(len(spans)), torch.zeros_like(spans)
    places[: counts[0]] = by_round[0][:, LEFT]
    for added, own, placed in zip(rounds[1:], by_round[1:], places.split(counts)[1:], strict=True):
        facing = own.gather(1, 1 - added.side[:, None])[:, 0]
        distance = filled[added.head, added.side] + facing + 1
        placed.copy_(places[added.head] + (2 * added.side - 1) * distance)
        filled[added.head, added.side] += own.sum(1) + 1
    tree, word = (
        torch.cat([getattr(added, name) for added in rounds]) for name in ("tree", "word")
    )
    whole = sizes[tree] <= longest
    ordered = word[whole][(tree * longest + places)[whole].argsort()]
    return [words.tolist() for words in ordered.split(sizes[sizes <= longest].tolist())]


class _Sampler:
    """Draws outcomes exactly, with no pass over the vocabulary: a depth first, then its event."""

    def __init__(self, parameters: Parameters) -> None:
        words = parameters.estimate.words
        self.table, self.backoff = parameters.table, words.backoff
        self.floor = parameters.floor.double().cumsum(0)
        # below[d][e] is the mass of all events before e, and a context's events are adjacent.
        self.below = [torch.cat([own[-1:], own[:-1]]).double().cumsum(0) for own in words.own]

    def draw(self, history: Sequence[Tensor], chance: Tensor) -> Tensor:
        """`chance` is [2 * depths + 1, draws], uniform in [0, 1)."""
        outcomes = torch.searchsorted(self.floor, chance[-1] * self.floor[-1], right=True)
        for depth, contexts in enumerate(self.table.find_contexts(history)):
            keys, below = self.table.events[depth], self.below[depth]
            if len(keys) == 0:
                continue
            first = torch.searchsorted(keys, contexts * self.table.base)
            end = torch.searchsorted(keys, (contexts + 1) * self.table.base)
            target = torch.lerp(below[first], below[end], chance[2 * depth])
            event = (torch.searchsorted(below, target, right=True) - 1).minimum(end - 1)
            here = (chance[2 * depth + 1] >= self.backoff[depth][contexts]) & (end > first)
            outcomes = torch.where(here, keys[event] % self.table.base, outcomes)
        return outcomes
