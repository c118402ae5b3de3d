"""The factors of trees that grow in reading order: for each pair h < m, h stops or takes word m."""

from enum import IntEnum
from functools import lru_cache

import torch
from torch import Tensor

from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.em.factors import Factors


class Place(IntEnum):
    """Where a word of the history stands."""

    HEAD = 0
    BEFORE_HEAD = 1
    NEIGHBOUR = 2  # just before the new word; or, if the head stands there, just before the head


def positions(heads: Tensor, words: Tensor) -> Tensor:
    """[places, pairs]: the position of each `Place`. Position 0 holds `<s>`."""
    before = (heads - 1).clamp(min=0)
    return torch.stack([heads, before, torch.where(words - heads > 1, words - 1, before)])


@lru_cache(maxsize=128)
def pairs_of(grammar: RightEdge, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """[pairs]: the head, the word, and the valence, which is 0 if they are adjacent."""
    with torch.inference_mode(False):
        heads, words = grammar.pairs().to(device)
        return heads, words, (words - heads > 1).long()


@lru_cache(maxsize=512)
def pair_factors(
    grammar: RightEdge,
    device: torch.device,
    places: tuple[Place, Place] = (Place.HEAD, Place.BEFORE_HEAD),
) -> Factors:
    """The chart's factors, for a history of the valence and then the words at `places`."""
    with torch.inference_mode(False):
        heads, words = grammar.pairs()
        later, nothing, at = (words - heads > 1).long(), 0 * heads, positions(heads, words)
        history = [(nothing, 0, later), *((at[place], 1, nothing) for place in places)]
        # In the printed tree the first word is the root, and takes the other dependents of `<s>`.
        printed = torch.where(heads == 0, later, heads)
        links = grammar.factors(words, nothing), grammar.factors(printed, nothing)
        factors = Factors(grammar, history, words, links, device)
        for copy, depth in enumerate(factors.depths[2:], 1):  # see `DependencyTerm.symbols`
            depth.position.add_(copy * (grammar.length + 2))
        return factors


def chart_rows(
    grammar: RightEdge, log_words: Tensor, log_stops: Tensor, log_goes: Tensor
) -> Tensor:
    """The chart's input from [pairs, batch] tensors. `<s>` never stops."""
    heads = pairs_of(grammar, log_words.device)[0]
    return grammar.factors(log_words + log_goes * (heads > 0)[:, None], log_stops)
