"""What the distributions over trees share: every quantity, from one of `algorithms.py`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from depngram_torch.chart.algorithms import LogPartition, Marginals, Trees, sum_by_word, tracked

Lengths = Tensor | Sequence[int]


def checked(scores: Tensor, lengths: Lengths | None, order: int = 2) -> tuple[Tensor, Tensor]:
    """The scores in at least single precision, and a copy of the lengths, on their own device."""
    if scores.dim() != order + 1 or scores.shape[1:] != (max(2, scores.shape[1]),) * order:
        raise ValueError(
            f"scores must be [B{', n+1' * order}] with n >= 1, not {list(scores.shape)}"
        )
    if lengths is None:
        lengths = torch.full(scores.shape[:1], scores.shape[1] - 1, device="cpu")
    # A backward pass reads the lengths again, when the caller may have reused their tensor.
    lengths = torch.as_tensor(lengths).to(torch.long, copy=True)
    if lengths.shape != scores.shape[:1]:
        raise ValueError(f"lengths must be [{len(scores)}], not {list(lengths.shape)}")
    return scores if scores.dtype == torch.float64 else scores.float(), lengths


class TreeDistribution:
    """Each sentence's trees, with p(tree) in proportion to exp(the sum of its words' scores).

    Scores are [B, dependent, head, ...]. A subclass names its algorithm and, if a word's score
    depends on more than its head, says in `_context` which other positions it reads.

    Properties are computed when first read, and kept. Every float but a sample is differentiable.
    A sentence with no tree has -inf for its scores, and 0 for its marginals, heads and entropy.
    """

    _algorithm: str
    _order = 2  # the positions that index one score

    def __init__(
        self, scores: Tensor, lens: Lengths | None = None, multiroot: bool = False
    ) -> None:
        self._scores, lengths = checked(scores, lens, self._order)
        self.scores: Any = self._scores
        self.lens, self.multiroot = lengths.to(scores.device, copy=True), bool(multiroot)
        self._trees = Trees(self._algorithm, lengths, self.multiroot)
        self._constants: dict[str, tuple[Tensor, Tensor]] = {}
        self._kept: dict[tuple[str, bool], Tensor] = {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(multiroot={self.multiroot})"

    @property
    def mask(self) -> Tensor:
        """[B, n+1]: true at the words, and false at the root and in the padding."""
        positions = torch.arange(self._scores.shape[1], device=self._scores.device)
        return (positions > 0) & (positions <= self.lens[:, None])

    @property
    def log_partition(self) -> Tensor:
        """[B]: ln Z, the log of the sum over trees of exp(score).

        >>> DependencyCRF(torch.zeros(1, 4, 4), multiroot=True).log_partition.exp().round()
        tensor([12.])
        """

        def compute() -> Tensor:
            if tracked(self._scores):
                return LogPartition.apply(self._scores, *self._trees, *self._posterior())
            known = self._constants.get("marginals") or self._trees.run(self._scores, "totals")
            return known[0].clone()

        return self._lazy("log_partition", compute)

    @property
    def marginals(self) -> Tensor:
        """The probability that a tree uses each score: for [B, n+1, n+1] scores, each arc.

        >>> DependencyCRF(torch.zeros(1, 3, 3)).marginals[0, 1]
        tensor([0.5000, 0.0000, 0.5000])
        """
        return self._marginals()

    @property
    def max(self) -> Tensor:
        """[B]: the best tree's score.

        >>> DependencyCRF(torch.ones(1, 4, 4)).max
        tensor([3.])
        """
        return self._lazy("max", lambda: self.kmax(1).squeeze(1))

    @property
    def argmax(self) -> Tensor:
        """[B, n+1]: the best tree's heads, with 0 at the root and in the padding.

        >>> DependencyCRF(torch.ones(3).diag(-1)[None]).argmax
        tensor([[0, 0, 1, 2]])
        """
        return self._lazy("argmax", lambda: self.topk(1).squeeze(2))

    @property
    def mode(self) -> Tensor:
        """The same as `argmax`."""
        return self.argmax

    @property
    def entropy(self) -> Tensor:
        """[B]: -Σ p ln p over the trees.

        >>> DependencyCRF(torch.zeros(1, 4, 4)).entropy.exp().round()  # 7 trees, equally likely
        tensor([7.])
        """
        return self._lazy("entropy", lambda: self.cross_entropy(self))

    def cross_entropy(self, other: Self) -> Tensor:
        """[B]: -Σ p ln q, where q is `other`'s scores over the same trees.

        It is +inf if `other` forbids an arc to which this gives some probability.

        >>> p, q = DependencyCRF(torch.randn(1, 4, 4)), DependencyCRF(torch.zeros(1, 4, 4))
        >>> p.cross_entropy(q).exp().round()
        tensor([7.])
        """
        if other._scores.shape != self._scores.shape:
            shapes = f"{list(self._scores.shape)} and {list(other._scores.shape)}"
            raise ValueError(f"the two distributions' scores must have one shape, not {shapes}")
        posteriors = self._marginals()
        log_z = self.log_partition if other is self else self._trees.log_partition(other._scores)
        used, forbidden = posteriors != 0, other._scores.isneginf()
        scores = other._scores.where(used & ~forbidden, 0)
        # -E[ln q] = ln Z - E[score]. Taking each word's mean score out of both terms first keeps
        # the marginals' rounding errors from being multiplied by large scores.
        means = sum_by_word(posteriors * scores).detach()
        rest = posteriors * (scores - means)
        result = log_z - means.flatten(1).sum(1) - rest.flatten(1).sum(1)
        result = result.masked_fill(~used.flatten(1).any(1), 0)
        return result.masked_fill((used & forbidden).flatten(1).any(1), math.inf)

    def kl(self, other: Self) -> Tensor:
        """[B]: KL(p ‖ q) = Σ p ln(p / q), where q is `other`'s scores over the same trees.

        >>> p = DependencyCRF(torch.randn(1, 4, 4))
        >>> p.kl(p).detach()
        tensor([0.])
        """
        return self.cross_entropy(other) - self.entropy

    def kmax(self, k: int) -> Tensor:
        """[B, k]: the scores of the k best trees, the best first; -inf past the last tree.

        >>> DependencyCRF(torch.ones(1, 3, 3)).kmax(3)
        tensor([[2., 2., -inf]])
        """
        totals, heads = self._best(k)
        if not tracked(self._scores):
            return totals.clone()
        return self._tree_scores(heads).where(totals.isfinite(), totals)

    def topk(self, k: int) -> Tensor:
        """[B, n+1, k]: the heads of the k best trees, the best first; 0 past the last tree.

        >>> DependencyCRF(torch.ones(3, 3).tril()[None]).topk(2)[0].T
        tensor([[0, 0, 1],
                [0, 2, 0]])
        """
        return self._best(k)[1].clone()

    def sample(self) -> Tensor:
        """[B, n+1, n+1]: 1 at each arc of a tree drawn from p. `.argmax(2)` gives its heads.

        >>> DependencyCRF(torch.randn(1, 4, 4)).sample().sum(2)
        tensor([[0., 1., 1., 1.]])
        """
        return self._trees.run(self._scores, "sample")[1]

    def score(self, value: Tensor, partial: bool = False) -> Tensor:
        """[B]: the sum of the scores of these arcs, whether or not they make a tree.

        Args:
            value: [B, n+1], each word's head. The root's entry and the padding are ignored. A head
                past the sentence's last word is no arc, and gives -inf.
            partial: if true, a negative head is unknown, and the result is ln Z over the trees
                that have all the known heads.

        >>> trees = DependencyCRF(torch.zeros(1, 4, 4))
        >>> trees.score(torch.tensor([[0, -1, 0, -1]]), partial=True).exp()  # word 2 as the root
        tensor([1.])
        """
        heads = self._checked_heads(value)
        if not partial:
            if heads.is_cpu and not torch.compiler.is_compiling() and (heads < 0).any():
                raise ValueError("a head is negative; if it is unknown, add partial=True")
            return self._tree_scores(heads)[:, 0]
        others = (torch.arange(heads.shape[1], device=heads.device) != heads) & (heads >= 0)
        others = others.view(*others.shape, *[1] * (self._order - 2))
        return self._trees.log_partition(self._scores.masked_fill(others, -math.inf))

    def log_prob(self, value: Any, partial: bool = False) -> Tensor:
        """[B]: `score(value, partial) - log_partition`; -inf for a sentence with no tree.

        >>> DependencyCRF(torch.zeros(1, 3, 3)).log_prob(torch.tensor([[0, 2, 0]])).exp()
        tensor([0.5000])
        """
        score, log_z = self.score(value, partial), self.log_partition
        return (score - log_z).masked_fill(score.isneginf() | log_z.isneginf(), -math.inf)

    def _context(self, heads: Tensor) -> list[Tensor]:
        """The positions after the head that index each word's score. All are [B, n+1, trees]."""
        return []

    def _checked_heads(self, heads: Tensor) -> Tensor:
        """[B, n+1, 1], with 0 at the root and in the padding."""
        if heads.shape != self._scores.shape[:2]:
            shape = list(self._scores.shape[:2])
            raise ValueError(f"heads must be {shape}, with the root first, not {list(heads.shape)}")
        return heads.long().where(self.mask, 0)[:, :, None]

    def _tree_scores(self, heads: Tensor, context: list[Tensor] | None = None) -> Tensor:
        """[B, trees], for [B, n+1, trees] heads."""
        inside = heads <= self.lens[:, None, None]
        places = heads.where(inside, 0)
        for position in context or self._context(places):
            places = places * heads.shape[1] + position
        scores = self._scores.flatten(2).gather(2, places).where(inside, -math.inf)
        return scores.where(self.mask[:, :, None], 0).sum(1)

    def _marginals(self) -> Tensor:
        def compute() -> Tensor:
            if tracked(self._scores):
                return Marginals.apply(self._scores, *self._trees, self._posterior()[1])
            return self._posterior()[1].clone()

        return self._lazy("marginals", compute)

    def _posterior(self) -> tuple[Tensor, Tensor]:
        if "marginals" not in self._constants:
            self._constants["marginals"] = self._trees.run(self._scores, "marginals")
        return self._constants["marginals"]

    def _best(self, k: int) -> tuple[Tensor, Tensor]:
        if k < 1:
            raise ValueError(f"k must be at least 1, not {k}")
        if f"best {k}" not in self._constants:
            self._constants[f"best {k}"] = self._trees.run(self._scores, "best", k)
        return self._constants[f"best {k}"]

    def _lazy(self, name: str, compute: Callable[[], Tensor]) -> Tensor:
        # A value first read under `no_grad` must not stand in for a differentiable one.
        key = name, self._scores.requires_grad and torch.is_grad_enabled()
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]
