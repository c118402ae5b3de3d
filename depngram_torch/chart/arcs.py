"""The partition function, the marginals and the best tree, from arc scores laid out as in supar.

`scores[b, dependent, head]` is [B, n+1, n+1] with the root at 0, and `lengths[b]` counts words.
Trees are projective with one root word. -inf forbids an arc; padding may hold anything.
"""

import math

from torch import Tensor

from depngram_torch.chart.crf import DependencyCRF
from depngram_torch.chart.distribution import Lengths


def log_partition(scores: Tensor, lengths: Lengths) -> Tensor:
    """The log of the sum, over each sentence's trees, of exp(the tree's score).

    Args:
        scores: [B, n+1, n+1], by sentence, dependent and head. The root is position 0.
        lengths: [B], each sentence's number of words.

    Returns:
        [B], differentiable. -inf for a sentence that has no tree, or no word.

    >>> log_partition(torch.zeros(2, 4, 4), [3, 2]).exp().round()  # counts the trees
    tensor([7., 2.])
    """
    trees = DependencyCRF(scores, lengths)
    return trees.log_partition.masked_fill(trees.lens == 0, -math.inf)


def marginals(scores: Tensor, lengths: Lengths) -> Tensor:
    """Each arc's posterior probability, which is the gradient of `log_partition`.

    Args:
        scores: [B, n+1, n+1], by sentence, dependent and head. The root is position 0.
        lengths: [B], each sentence's number of words.

    Returns:
        [B, n+1, n+1], differentiable. 0 in the padding, and for a sentence that has no tree.

    >>> marginals(torch.zeros(1, 3, 3), [2])[0, 1]  # the head of word 1
    tensor([0.5000, 0.0000, 0.5000])
    """
    return DependencyCRF(scores, lengths).marginals


def best_heads(scores: Tensor, lengths: Lengths) -> Tensor:
    """The tree with the highest score.

    Args:
        scores: [B, n+1, n+1], by sentence, dependent and head. The root is position 0.
        lengths: [B], each sentence's number of words.

    Returns:
        [B, n+1], each word's head. 0 at the root, in the padding, and if there is no tree.

    >>> scores = torch.zeros(1, 3, 3)
    >>> scores[0, 1, 2] = 1  # for word 1 under word 2
    >>> best_heads(scores, [2])
    tensor([[0, 2, 0]])
    """
    return DependencyCRF(scores, lengths).argmax
