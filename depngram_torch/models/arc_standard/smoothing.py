"""The forest's interpolation weights, fitted by EM on held-out words."""

import torch
from torch import Tensor

from depngram_torch.counts.keys import take
from depngram_torch.models.arc_standard.forest import BUCKETS, SCORE_BINS, Forest, interpolate
from depngram_torch.models.arc_standard.treebank import Decisions

PRIOR_COUNT = 2.0  # imagined words that hold a little-used bucket near its first weight


def first_weights(device: torch.device) -> Tensor:
    """[BUCKETS]: where EM starts, and all there is without held-out data."""
    bins = torch.arange(BUCKETS, dtype=torch.float64, device=device) % SCORE_BINS
    weights = (0.02 + 0.03 * bins).clamp_(max=0.25)  # trust a node whose words repeat
    weights[: 2 * SCORE_BINS] = 0.9  # above a root there is only the uniform distribution
    return weights


class HeldOut:
    """Held-out words, walked through the forest once."""

    def __init__(self, forest: Forest, decisions: Decisions) -> None:
        self._trees = len(forest.trees)
        self._uniform = forest.uniform
        leaves = forest.leaves(decisions.atoms[decisions.shifts], decisions.tags).flatten()
        self._rungs = forest.climb(leaves, decisions.words.repeat(self._trees))

    def probs(self, weights: Tensor) -> Tensor:
        """[words]."""
        return interpolate(self._rungs, weights, self._uniform).view(self._trees, -1).mean(0)

    def improve(self, weights: Tensor) -> Tensor:
        """One EM step on the whole forest: which tree, and which of its nodes, gave each word?

        Weights fitted to each tree alone would smooth away what averaging already smooths.
        """
        by_tree = interpolate(self._rungs, weights, self._uniform).view(self._trees, -1)
        reach = (1 / by_tree.sum(0)).repeat(self._trees)  # Π (1 - λ) so far, over the total
        unexplained = by_tree.flatten() * reach  # posterior of this node or one above it
        used = PRIOR_COUNT * first_weights(weights.device)
        reached = torch.full_like(weights, PRIOR_COUNT)
        for rung in self._rungs:
            weight, left = take(weights, rung.buckets), take(unexplained, rung.climbs)
            here = take(reach, rung.climbs)
            posterior = here * weight * rung.frequencies
            used.index_add_(0, rung.buckets, posterior)
            reached.index_add_(0, rung.buckets, left)
            unexplained.index_copy_(0, rung.climbs, left - posterior)
            reach.index_copy_(0, rung.climbs, here * (1 - weight))
        return used / reached
