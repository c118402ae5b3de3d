"""The loss of a tree CRF, for trees that may be partial or have crossing links."""

import torch
from torch import Tensor

from depngram_torch.chart import log_partition
from depngram_torch.chart.constraints import constrain_arcs


class GivenTrees:
    """For each sentence, its *completions*: the projective trees that keep the most given links.

    `heads` is [batch, n + 1], and negative where no head is given.
    """

    def __init__(self, heads: Tensor, lengths: Tensor) -> None:
        self.heads, self.lengths = heads, lengths
        self.constraint = constrain_arcs(heads, lengths)

    def loss(self, scores: Tensor, margin: float = 0.0) -> Tensor:
        """[batch]: -ln P(the tree is a completion), for [batch, dependent, head] `scores`.

        With a `margin`, each given link must win by that much (Gimpel & Smith 2010).
        """
        is_given = self.heads[..., None] == torch.arange(scores.shape[2])
        scores = scores - margin * is_given.to(scores)
        completions = scores + self.constraint.penalties.to(scores)
        # One chart for both sums costs little more than one for either.
        totals = log_partition(torch.cat([scores, completions]), self.lengths.repeat(2))
        everything, kept = totals.chunk(2)
        return everything - kept - self.constraint.refund.to(scores)
