"""The belief about the stack after each word: the chart of `shift_reduce.py`, from left to right.

Once word k is on the stack, later words say nothing more about what lies under it. So the belief is
a Markov chain from the top down, and it is the chart's items divided by the prefix probabilities:

    F[j]        = Σ_i F[i] · B[i,j] · push(i,j)            P(words 1..j), with F[0] = 1
    under[j, i] = F[i] · B[i,j] · push(i,j) / F[j]

These are probabilities, which need no logarithms. A *node* is a word in one of the chart's two
copies: node 2k is word k deeper in the stack, and node 2k + 1 is word k directly on the root.
Node 0 is the root.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import xlogy


class Pops(NamedTuple):
    """[batch, nodes]: a run of reductions, or of left dependents, as expected."""

    popped: Tensor  # the chance that the node was popped
    top: Tensor  # the chance that it is the top when the run ends


class Stacks(NamedTuple):
    """A batch of beliefs after equally many words, in float64."""

    under: Tensor  # [batch, nodes, nodes]: P(the second lies under the first | the first is there)
    top: Tensor  # [batch, nodes]

    @classmethod
    def at_start(cls, batch: int, device: torch.device) -> Self:
        under = torch.zeros(batch, 2, 2, dtype=torch.float64, device=device)
        return cls(under, pad(under.new_ones(batch, 1), (0, 1)))

    def pop(self, logits: Tensor, top: Tensor) -> Pops:
        """Pop from `top` down until a node stays. `logits` are [batch, words, 2], for popping."""
        logits = pad(logits[:, 1:].flatten(1).double(), (2, 0), value=-torch.inf)  # the root stays
        reached = self._reached(top, logits.sigmoid())
        return Pops(reached * logits.sigmoid(), reached * (-logits).sigmoid())

    def push(self, lands_on: Tensor) -> Self:
        """The belief with one more word, which lands on each node with the given chance."""
        on_root, deeper = lands_on[:, :1], pad(lands_on[:, 1:], (1, 0))
        is_deeper = deeper.sum(1, keepdim=True)
        root = pad(torch.ones_like(on_root), (0, lands_on.shape[1] - 1))
        rows = torch.stack([deeper / is_deeper.where(is_deeper > 0, 1), root], 1)
        top = pad(torch.cat([is_deeper, on_root], 1), (lands_on.shape[1], 0))
        return type(self)(pad(torch.cat([self.under, rows], 1), (0, 2)), top)

    def depth(self) -> Tensor:
        """[batch]: the expected number of words on the stack."""
        return self._reached(self.top, torch.ones_like(self.top))[:, 1:].sum(1)

    def reduced_length(self, logits: Tensor, reductions: Pops) -> Tensor:
        """[batch, nodes]: E[the summed length of the reductions' links · 1(the node ends on top)].

        A link to the root has no length.
        """
        words = self.words()
        lengths = (words[:, None] - words) * (words > 0)
        arriving = (reductions.popped[:, None] @ (self.under * lengths))[:, 0]
        return self.pop(logits, arriving).top

    def words(self) -> Tensor:
        """[nodes]: each one's position."""
        return torch.arange(self.top.shape[1], device=self.top.device) // 2

    def _reached(self, top: Tensor, pops: Tensor) -> Tensor:
        """Solves reached = top + (reached · pops) @ under, in which `under` is triangular."""
        moves = -pops[:, :, None] * self.under
        return torch.linalg.solve_triangular(
            moves, top[:, None], upper=False, left=False, unitriangular=True
        )[:, 0]


def draw(top: Tensor, log_words: Tensor) -> tuple[Tensor, Tensor]:
    """ln p(word), and [batch, nodes] which node drew it, from [batch, words] ln p(word | top)."""
    joint = top * log_words.double().exp().repeat_interleave(2, 1)
    total = joint.sum(1, keepdim=True)
    return total[:, 0].log(), joint / total.where(total > 0, 1)


def read_along(log_words: Tensor, reduce: Tensor, left: Tensor, measured: bool = False) -> Tensor:
    """[batch, length + 1, 1]: ln p of each word and of `</s>`. If `measured`, the last dimension
    goes on with storage, integration and reanalysis.

    The inputs are [batch, pairs] and [batch, pairs, 2], over `ShiftReduce.pairs`.
    """
    columns = list(range(1, int((2 * log_words.shape[1]) ** 0.5) + 1))
    lefts = [*left.split(columns, 1)[1:], pad(left[:, -columns[-1] :], (0, 0, 0, 1))]
    stacks, found = Stacks.at_start(len(log_words), log_words.device), []
    for words, reduces, takes in zip(
        log_words.split(columns, 1), reduce.split(columns, 1), lefts, strict=True
    ):
        reductions = stacks.pop(reduces, stacks.top)
        log_prob, drew = draw(reductions.top, words)
        dependents = stacks.pop(takes[:, :-1], drew)
        before, stacks, values = stacks, stacks.push(dependents.top), [log_prob]
        if measured:
            ratio = drew / reductions.top.where(reductions.top > 0, 1)  # p(word | top) / p(word)
            right_links = before.reduced_length(reduces, reductions) * ratio
            left_links = dependents.popped * (words.shape[1] - before.words())
            surprise = xlogy(drew, ratio).sum(1).clamp(min=0) / math.log(2)
            ended = drew[:, 0] * (words.shape[1] > 1)  # the root drew `</s>`, which is not pushed
            values += [stacks.depth() - ended, (right_links + left_links).sum(1), surprise]
        found.append(torch.stack(values, 1))
    return torch.stack(found, 1)
