"""Distributions over dependency trees. Those that supar 1.1.4 has keep its names and meanings."""

from collections.abc import Sequence

import torch
from torch import Tensor

from depngram_torch.chart.algorithms import NGRAMS
from depngram_torch.chart.distribution import Lengths, TreeDistribution, checked


class DependencyCRF(TreeDistribution):
    """Projective trees, with p(tree) in proportion to exp(Σ its arcs' scores).

    Args:
        scores: [B, n+1, n+1], by sentence, dependent and head. The root is position 0. -inf
            forbids an arc, and the padding may hold anything.
        lens: [B], each sentence's number of words; n if left out.
        multiroot: whether the root may head more than one word.

    >>> scores = torch.zeros(1, 4, 4)
    >>> scores[0, 1, 2] = scores[0, 3, 2] = 2  # for words 1 and 3 under word 2
    >>> trees = DependencyCRF(scores, torch.tensor([3]))
    >>> trees.argmax
    tensor([[0, 2, 0, 2]])
    >>> trees.log_prob(trees.argmax).exp()
    tensor([0.7441])
    """

    _algorithm = "eisner"


class MatrixTree(TreeDistribution):
    """All trees, whether or not their arcs cross. The arguments are `DependencyCRF`'s.

    >>> MatrixTree(torch.zeros(1, 4, 4)).log_partition.exp().round()  # two of these cross
    tensor([9.])
    """

    _algorithm = "matrix_tree"


class DependencyNgramCRF(TreeDistribution):
    """Projective trees, where a word's score sees its head, its head's head, and so on.

    Args:
        scores: [B, dependent, head, head's head, ...], each n+1 long. The order is
            `scores.dim() - 1`. The root and all above it are position 0, so the root's word reads
            [d, 0, 0] at order 3. `marginals` has this shape.
        lens: [B], each sentence's number of words; n if left out.
        multiroot: whether the root may head more than one word.

    Raises:
        ValueError: if the chart of this order and length would not fit in memory.

    >>> scores = torch.zeros(1, 4, 4, 4)
    >>> scores[0, 1, 2, 3] = 1  # for word 1 under word 2 under word 3
    >>> DependencyNgramCRF(scores).argmax
    tensor([[0, 2, 3, 0]])
    """

    _algorithm = "ngrams"

    def __init__(
        self, scores: Tensor, lens: Lengths | None = None, multiroot: bool = False
    ) -> None:
        if not isinstance(scores, Tensor):
            raise ValueError("scores must be one tensor, such as arcs[..., None] + grandparents")
        self._order = max(2, scores.dim() - 1)
        super().__init__(scores, lens, multiroot)
        if not torch.compiler.is_compiling():  # there the chart checks when it runs
            NGRAMS.check_memory(scores, self._trees.lengths, self.multiroot)

    def _context(self, heads: Tensor) -> list[Tensor]:
        ancestors = [heads]
        while len(ancestors) < self._order - 1:
            ancestors.append(heads.gather(1, ancestors[-1]))
        return ancestors[1:]


class Dependency2oCRF(TreeDistribution):
    """Projective trees, with a further score for each pair of adjacent siblings.

    Args:
        scores: a pair. The arcs' are [B, dependent, head], as `DependencyCRF`'s. The siblings' are
            [B, dependent, head, sibling], where the sibling is the head's next dependent on the
            way from this one to the head. The nearest dependent on each side has no such score.
        lens: [B], each sentence's number of words; n if left out.
        multiroot: whether the root may head more than one word.

    >>> arcs, siblings = torch.zeros(1, 4, 4), torch.zeros(1, 4, 4, 4)
    >>> siblings[0, 3, 1, 2] = 1  # for words 2 and 3 under word 1
    >>> Dependency2oCRF((arcs, siblings)).argmax
    tensor([[0, 0, 1, 1]])
    """

    _algorithm, _order = "siblings", 3

    def __init__(
        self, scores: Sequence[Tensor], lens: Lengths | None = None, multiroot: bool = False
    ) -> None:
        if isinstance(scores, Tensor) or len(scores) != 2:
            raise ValueError("scores must be a pair: the arcs' scores, and the siblings'")
        arcs, siblings = checked(scores[0], lens)[0], scores[1]
        if siblings.shape != (*arcs.shape, arcs.shape[1]):
            shape = [*arcs.shape, arcs.shape[1]]
            raise ValueError(f"the siblings' scores must be {shape}, not {list(siblings.shape)}")
        # One score for each word: its arc's and its sibling's, where sibling 0 is none.
        both = siblings + arcs[..., None]
        both[..., 0] = arcs
        super().__init__(both, lens, multiroot)
        self.scores = scores

    @property
    def marginals(self) -> Tensor:
        """[B, n+1, n+1]: each arc's probability."""
        return self._lazy("arc marginals", lambda: self._marginals().sum(3))

    def score(self, value: Tensor | Sequence[Tensor], partial: bool = False) -> Tensor:
        """[B]: as `DependencyCRF.score`, for [B, n+1] heads.

        `value` may also be supar's pair: the heads, and each arc's sibling as [B, dependent, head].
        """
        if isinstance(value, Tensor):
            return super().score(value, partial)
        if partial:
            return super().score(value[0], partial)
        heads = self._checked_heads(value[0])
        siblings = value[1].long().gather(2, heads.clamp(max=heads.shape[1] - 1))
        return self._tree_scores(heads, [siblings.where(self.mask[:, :, None], 0)])[:, 0]

    def _context(self, heads: Tensor) -> list[Tensor]:
        positions = torch.arange(heads.shape[1], device=heads.device)
        word, other, head = positions[:, None, None], positions[:, None], heads[:, :, None]
        between = (other - word) * (head - other) > 0  # [B, word, other, k]
        distance = (other - word).abs().where(between & (heads[:, None] == head), len(positions))
        least, nearest = distance.min(2)
        return [nearest.where(least < len(positions), 0)]
