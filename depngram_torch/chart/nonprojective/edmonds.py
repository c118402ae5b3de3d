"""The best trees, whether or not their arcs cross, for a whole batch at once.

Scores are [batch, dependent, head] with no padding, and -inf on the diagonal and in the root's row.
"""

import math

import torch
from torch import Tensor

SEARCHED_CELLS = 1 << 22  # of the score matrices in one search for the k best


def best_trees(arcs: Tensor, multiroot: bool) -> tuple[Tensor, Tensor]:
    """Each sentence's best score, -inf if it has no tree, and that tree's heads: [batch, size]."""
    heads = _chu_liu_edmonds(arcs, multiroot)
    totals = arcs.gather(2, heads[:, :, None])[:, 1:].sum((1, 2))
    if not multiroot:
        totals.masked_fill_((heads[:, 1:] == 0).sum(1) > 1, -math.inf)
    return totals, heads


def k_best_trees(arcs: Tensor, multiroot: bool, k: int) -> tuple[Tensor, Tensor]:
    """The k best scores, [batch, k], and their heads, [batch, size, k] (Lawler 1972).

    Once a tree is taken, the others of its subset are divided by the first word at which they
    differ from it. The next tree is the best of all the subsets so far.
    """
    batch, size, _ = arcs.shape
    found = [best_trees(arcs, multiroot)]
    sentences, subsets = torch.arange(batch, device=arcs.device), [arcs]  # of the trees taken
    # The best of each subset that waits: by the tree that it came from, and the differing word.
    totals = arcs.new_full((batch, k - 1, size), -math.inf)
    heads = found[0][1].new_zeros(batch, k - 1, size, size)
    for rank in range(k - 1):
        total, tree = found[rank]
        has_choice = (subsets[rank] > -math.inf).sum(2) > 1
        waiting = (has_choice & total.isfinite()[:, None]).nonzero()
        for some in waiting.split(max(1, SEARCHED_CELLS // size**2)):
            rows, words = some.unbind(1)
            narrowed = _differing_first_at(subsets[rank][rows], tree[rows], words)
            totals[rows, rank, words], heads[rows, rank, words] = best_trees(narrowed, multiroot)
        total, best = totals.flatten(1).max(1)
        parent, word = best // size, best % size
        totals[sentences, parent, word] = -math.inf
        parents = torch.stack([tree for _, tree in found])[parent, sentences]
        subsets.append(_differing_first_at(torch.stack(subsets)[parent, sentences], parents, word))
        found.append((total, heads[sentences, parent, word]))
    return torch.stack([total for total, _ in found], 1), torch.stack([t for _, t in found], 2)


def follow(pointers: Tensor) -> Tensor:
    """Where each of [batch, size] pointers leads in at least `size` steps."""
    for _ in range((pointers.shape[1] - 1).bit_length()):
        pointers = pointers.gather(1, pointers)
    return pointers


def _chu_liu_edmonds(arcs: Tensor, multiroot: bool) -> Tensor:
    """[batch, size] heads. In each round, every group of words picks its best arc to a word
    outside it, and each cycle among those arcs becomes one group. Words begin as groups of one.

    For one root word, only the group that gains most by the root may pick it. That amounts to a
    penalty on the root's arcs that grows from round to round, and so leaves earlier cycles valid.
    All tensors are by word, and a group's value stands at each of its words.
    """
    batch, size, _ = arcs.shape
    positions = torch.arange(size, device=arcs.device).expand(batch, size)
    outside, to_root = arcs.clone(), arcs[:, :, 0]
    if not multiroot:
        outside[:, :, 0] = -math.inf
    group, replaced, rounds = positions, torch.zeros_like(to_root), []

    def by_group(values: Tensor, reduction: str) -> Tensor:
        return values.scatter_reduce(1, group, values, reduction, include_self=False).gather(
            1, group
        )

    while True:
        gains, heads = outside.max(2)
        gains -= replaced  # a word that leaves a cycle gives up its arc in that cycle
        best = by_group(gains, "amax")
        by_root, picks_root = to_root - replaced, best == -math.inf
        if not multiroot:
            keenest = (by_root - best).nan_to_num_(-math.inf).argmax(1, True)
            picks_root |= group == group.gather(1, keenest)
        gains = torch.where(picks_root, by_root, gains)
        word = by_group(positions.where(gains == by_group(gains, "amax"), size), "amin")
        head = heads.masked_fill_(picks_root, 0).gather(1, word)
        rounds.append((group, word, head))

        # Far enough along, a path is on its cycle, and has passed the cycle's first group.
        ahead, first = group.gather(1, head), group
        for _ in range((size - 1).bit_length()):
            first, ahead = torch.minimum(first, first.gather(1, ahead)), ahead.gather(1, ahead)
        if not ahead.any():
            break
        on_cycle = (
            torch.zeros_like(picks_root).scatter_(1, ahead, True).gather(1, group) & ~picks_root
        )
        group = torch.where(on_cycle, first, group)
        # Only differences within a group matter, and so a hugely negative arc costs no precision.
        best = best.where(on_cycle, 0)
        replaced += best - by_group(best, "amin")
        outside.masked_fill_(group[:, :, None] == group[:, None], -math.inf)

    # Open the cycles, the last first. A group keeps its own arc unless the later one starts in it.
    _, word, head = rounds.pop()
    for group, own_word, own_head in reversed(rounds):
        later = group.gather(1, word) == group
        word, head = word.where(later, own_word), head.where(later, own_head)
    return head


def _differing_first_at(arcs: Tensor, heads: Tensor, word: Tensor) -> Tensor:
    """The scores of the trees that have these heads before `word`, and another head there."""
    positions = torch.arange(arcs.shape[1], device=arcs.device)
    same, before = heads[:, :, None] == positions, (word[:, None] - positions)[:, :, None]
    return arcs.masked_fill(torch.where(same, before == 0, before > 0), -math.inf)
