"""Crossing links: whether the given trees call for them, and keeping punctuation out of them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from depngram_torch.chart import DependencyCRF, MatrixTree
from depngram_torch.chart.distribution import TreeDistribution
from depngram_torch.text.sentence import NO_HEAD, Sentence, word_in_cycle

# With fewer, ruling them out prevents more errors than it causes.
FEWEST_CROSSING = 0.03  # of the given links


def tree_distribution(scores: Tensor, lengths: Tensor, projective: bool) -> TreeDistribution:
    return (DependencyCRF if projective else MatrixTree)(scores, lengths)


def needs_crossing_links(trees: Sequence[Sentence]) -> bool:
    """A link counts if it passes over a word that is known not to descend from its head."""
    given = [tree.given_heads for tree in trees]
    links = sum(len(heads) - heads.count(NO_HEAD) for heads in given)
    return sum(map(_count_nonprojective, given)) > FEWEST_CROSSING * links


def _count_nonprojective(heads: list[int]) -> int:
    parents = np.array([0, *heads, NO_HEAD])  # `NO_HEAD` leads to itself
    words = np.arange(1, len(heads) + 1)
    own, above = parents[words, None], words
    descends = np.zeros((len(heads), len(heads)), bool)  # [link, word]
    while (above > 0).any():
        descends |= above == own
        above = parents[above]
    between = (words - words[:, None]) * (words - own) < 0
    return int((between & ~descends & (above == 0) & (own > 0)).any(1).sum())


def uncross_marks(heads: Tensor, posteriors: Tensor, is_mark: Tensor) -> Tensor:
    """Give each mark whose link crosses another its likeliest head that avoids this, as UD asks.

    `heads` and `is_mark` are [batch, n + 1]. A head whose posterior is 0 is not taken.
    """
    heads, places = heads.clone(), torch.arange(heads.shape[1])
    crossed = _crosses(places[:, None], heads[..., None], heads[:, None]).any(2) & is_mark
    for row, mark in crossed.nonzero().tolist():
        is_free = ~_crosses(torch.tensor(mark), places[:, None], heads[row]).any(1)
        shares = posteriors[row, mark] * is_free * (places > 0)
        for head in shares.argsort(descending=True)[: int((shares > 0).sum())].tolist():
            moved = heads[row].index_fill(0, torch.tensor(mark), head)
            if heads[row, mark] and not word_in_cycle(moved[1:].tolist()):
                heads[row] = moved
                break
    return heads


def _crosses(word: Tensor, head: Tensor, heads: Tensor) -> Tensor:
    """[..., n + 1]: whether a link crosses that of each position to its head in `heads`."""
    inside = ((x - word) * (x - head) for x in (torch.arange(heads.shape[-1]), heads))
    return next(inside).sign() * next(inside).sign() < 0
