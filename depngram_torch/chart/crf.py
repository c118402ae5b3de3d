"""A distribution over projective trees, with the names, shapes and meanings of supar 1.1.4's."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from depngram_torch.chart.arcs import Lengths, LogPartition, Marginals, checked, tracked
from depngram_torch.chart.packed.eisner import eisner


class DependencyCRF:
    """Each sentence's projective trees, with p(tree) in proportion to exp(Σ its arcs' scores).

    Args:
        scores: [B, n+1, n+1], by sentence, dependent and head. The root is position 0. -inf
            forbids an arc, and the padding may hold anything.
        lens: [B], each sentence's number of words; n if left out.
        multiroot: whether the root may head more than one word.

    Properties are computed when first read, and kept. Every float but a sample is differentiable.
    A sentence with no tree has -inf for its scores, and 0 for its marginals, heads and entropy.

    >>> scores = torch.zeros(1, 4, 4)
    >>> scores[0, 1, 2] = scores[0, 3, 2] = 2  # for words 1 and 3 under word 2
    >>> trees = DependencyCRF(scores, torch.tensor([3]))
    >>> trees.argmax
    tensor([[0, 2, 0, 2]])
    >>> trees.log_prob(trees.argmax).exp()
    tensor([0.7441])
    """

    def __init__(
        self, scores: Tensor, lens: Lengths | None = None, multiroot: bool = False
    ) -> None:
        if lens is None:
            lens = torch.full(scores.shape[:1], scores.shape[-1] - 1, device="cpu")
        self.scores, self._lengths = checked(scores, lens)
        self.lens, self.multiroot = self._lengths.to(scores.device, copy=True), bool(multiroot)
        self._constants: dict[str, tuple[Tensor, Tensor]] = {}
        self._kept: dict[tuple[str, bool], Tensor] = {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(multiroot={self.multiroot})"

    @property
    def mask(self) -> Tensor:
        """[B, n+1]: true at the words, and false at the root and in the padding."""
        positions = torch.arange(self.scores.shape[1], device=self.scores.device)
        return (positions > 0) & (positions <= self.lens[:, None])

    @property
    def log_partition(self) -> Tensor:
        """[B]: ln Z, the log of the sum over trees of exp(score).

        >>> DependencyCRF(torch.zeros(1, 4, 4), multiroot=True).log_partition.exp().round()
        tensor([12.])
        """

        def compute() -> Tensor:
            if tracked(self.scores):
                return LogPartition.apply(*self._arguments, *self._posterior())
            known = self._constants.get("marginals") or eisner(*self._arguments, "totals")
            return known[0].clone()

        return self._lazy("log_partition", compute)

    @property
    def marginals(self) -> Tensor:
        """[B, n+1, n+1]: each arc's probability.

        >>> DependencyCRF(torch.zeros(1, 3, 3)).marginals[0, 1]
        tensor([0.5000, 0.0000, 0.5000])
        """

        def compute() -> Tensor:
            if tracked(self.scores):
                return Marginals.apply(*self._arguments, self._posterior()[1])
            return self._posterior()[1].clone()

        return self._lazy("marginals", compute)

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

    def cross_entropy(self, other: "DependencyCRF") -> Tensor:
        """[B]: -Σ p ln q, where q is `other`'s scores over the same trees.

        It is +inf if `other` forbids an arc to which this gives some probability.

        >>> p, q = DependencyCRF(torch.randn(1, 4, 4)), DependencyCRF(torch.zeros(1, 4, 4))
        >>> p.cross_entropy(q).exp().round()
        tensor([7.])
        """
        if other.scores.shape != self.scores.shape:
            shapes = f"{list(self.scores.shape)} and {list(other.scores.shape)}"
            raise ValueError(f"the two distributions' scores must have one shape, not {shapes}")
        posteriors = self.marginals
        q = self if other is self else self._with(other.scores)
        log_z = q.log_partition
        used, forbidden = posteriors != 0, q.scores.isneginf()
        scores = q.scores.where(used & ~forbidden, 0)
        # -E[ln q] = ln Z - E[score]. Taking each word's mean score out of both terms first keeps
        # the marginals' rounding errors from being multiplied by large scores.
        means = (posteriors * scores).sum(2, True).detach()
        result = log_z - means.sum((1, 2)) - (posteriors * (scores - means)).sum((1, 2))
        result = result.masked_fill(~used.flatten(1).any(1), 0)
        return result.masked_fill((used & forbidden).flatten(1).any(1), math.inf)

    def kl(self, other: "DependencyCRF") -> Tensor:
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
        if not tracked(self.scores):
            return totals.clone()
        scores = self.scores.gather(2, heads).where(self.mask[:, :, None], 0).sum(1)
        return scores.where(totals.isfinite(), totals)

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
        return eisner(*self._arguments, "sample")[1]

    def score(self, value: Tensor, partial: bool = False) -> Tensor:
        """[B]: the sum of the scores of these arcs, whether or not they make a projective tree.

        Args:
            value: [B, n+1], each word's head. The root's entry and the padding are ignored. A head
                past the sentence's last word is no arc, and gives -inf.
            partial: if true, a negative head is unknown, and the result is ln Z over the trees
                that have all the known heads.

        >>> trees = DependencyCRF(torch.zeros(1, 4, 4))
        >>> trees.score(torch.tensor([[0, -1, 0, -1]]), partial=True).exp()  # word 2 as the root
        tensor([1.])
        """
        if value.shape != self.scores.shape[:2]:
            shape = list(self.scores.shape[:2])
            raise ValueError(f"heads must be {shape}, with the root first, not {list(value.shape)}")
        mask = self.mask
        heads = value.long().where(mask, 0)[:, :, None]
        if not partial:
            inside = heads <= self.lens[:, None, None]
            arcs = self.scores.gather(2, heads.where(inside, 0)).where(inside, -math.inf)
            return arcs.squeeze(2).where(mask, 0).sum(1)
        others = torch.arange(heads.shape[1], device=heads.device) != heads
        return self._with(self.scores.masked_fill(others & (heads >= 0), -math.inf)).log_partition

    def log_prob(self, value: Tensor, partial: bool = False) -> Tensor:
        """[B]: `score(value, partial) - log_partition`; -inf for a sentence with no tree.

        >>> DependencyCRF(torch.zeros(1, 3, 3)).log_prob(torch.tensor([[0, 2, 0]])).exp()
        tensor([0.5000])
        """
        score, log_z = self.score(value, partial), self.log_partition
        return (score - log_z).masked_fill(score.isneginf() | log_z.isneginf(), -math.inf)

    @property
    def _arguments(self) -> tuple[Tensor, Tensor, bool]:
        return self.scores, self._lengths, self.multiroot

    def _with(self, scores: Tensor) -> "DependencyCRF":
        return DependencyCRF(scores, self._lengths, self.multiroot)

    def _posterior(self) -> tuple[Tensor, Tensor]:
        if "marginals" not in self._constants:
            self._constants["marginals"] = eisner(*self._arguments, "marginals")
        return self._constants["marginals"]

    def _best(self, k: int) -> tuple[Tensor, Tensor]:
        if k < 1:
            raise ValueError(f"k must be at least 1, not {k}")
        if f"best {k}" not in self._constants:
            self._constants[f"best {k}"] = eisner(*self._arguments, "best", k)
        return self._constants[f"best {k}"]

    def _lazy(self, name: str, compute: Callable[[], Tensor]) -> Tensor:
        # A value first read under `no_grad` must not stand in for a differentiable one.
        key = name, self.scores.requires_grad and torch.is_grad_enabled()
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]
