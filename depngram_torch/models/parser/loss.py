"""The loss of a tree CRF, for trees that may be partial or have crossing links."""

import torch
from torch import Tensor

from depngram_torch.chart.constraints import Constraint, constrain_arcs
from depngram_torch.models.parser.crossing import tree_distribution


def keep_given_links(heads: Tensor, lengths: Tensor, projective: bool) -> Constraint:
    """For [batch, n + 1] `heads`, which are negative where no head is given."""
    if projective:
        return constrain_arcs(heads, lengths)
    against = (heads[..., None] >= 0) & (heads[..., None] != torch.arange(heads.shape[1]))
    return Constraint(torch.where(against, -torch.inf, 0), torch.zeros(len(heads)))


class GivenTrees:
    """For each sentence, its *completions*: the trees that keep the most given links.

    They keep all, unless they must be `projective` and the links cross.
    """

    def __init__(self, heads: Tensor, lengths: Tensor, projective: bool) -> None:
        self.heads, self.lengths, self.projective = heads, lengths, projective
        self.constraint = keep_given_links(heads, lengths, projective)

    def best_completion(self, scores: Tensor) -> Tensor:
        completions = scores + self.constraint.penalties
        return tree_distribution(completions, self.lengths, self.projective).argmax

    def loss(self, scores: Tensor, margin: float = 0.0) -> Tensor:
        """[batch]: -ln P(the tree is a completion), for [batch, dependent, head] `scores`.

        With a `margin`, each given link must win by that much (Gimpel & Smith 2010).
        """
        is_given = self.heads[..., None] == torch.arange(scores.shape[2])
        scores = scores - margin * is_given.to(scores)
        completions = scores + self.constraint.penalties.to(scores)
        # One chart for both sums costs little more than one for either.
        both = torch.cat([scores, completions]), self.lengths.repeat(2)
        everything, kept = tree_distribution(*both, self.projective).log_partition.chunk(2)
        return everything - kept - self.constraint.refund.to(scores)
