"""The sums that Eisner's recursion can run under, each with its derivative.

A rule is Σ_k left_k ⊗ right_k. Its operands are [..., k, spans] in log space, and its result is
[..., 1, spans]. Where an item is several numbers, they lie along the first dimension. No operand
is infinite: the chart stands a very negative number in for -inf.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart.planned.executor import LN2

# Given the result's gradient, which it may overwrite, adds to that of the two operands, stacked.
Derivative = Callable[[Tensor, Tensor], object]


@dataclass(frozen=True)
class Semiring:
    dot: Callable[[Tensor, Tensor], tuple[Tensor, Derivative]]
    unit: float = 1  # in nats. LN2 gives base 2, whose `exp2` is several times as fast as `exp`
    shape: tuple[int, ...] = ()  # of an item


def _log_sum(left: Tensor, right: Tensor) -> tuple[Tensor, Derivative]:
    terms = left + right
    shift = terms.amax(-2, True)
    weights = terms.sub_(shift).exp2_()
    total = weights.sum(-2, True)
    return _log(shift, total), lambda grad, into: into.addcmul_(weights, grad.div_(total))


def _max(left: Tensor, right: Tensor) -> tuple[Tensor, Derivative]:
    best, winner = (left + right).max(-2, True)
    return best, lambda grad, into: _add_at(into, winner, grad)


def _sample(left: Tensor, right: Tensor) -> tuple[Tensor, Derivative]:
    terms = left + right
    shift = terms.amax(-2, True)
    total, winner = draw(terms.sub_(shift).exp2_())
    return _log(shift, total), lambda grad, into: _add_at(into, winner, grad)


def _expectation(left: Tensor, right: Tensor) -> tuple[Tensor, Derivative]:
    terms, values = (left + right).unbind()
    shift = terms.amax(-2, True)
    total = terms.sub_(shift).exp2_().sum(-2, True)
    weights = terms.div_(total)
    mean = (weights * values).sum(-2, True)
    deviations = values.sub_(mean).mul_(weights)

    def derivative(grad: Tensor, into: Tensor) -> None:
        into.addcmul_(weights, grad)[:, 0].addcmul_(deviations, grad[1], value=LN2)

    return torch.stack([_log(shift, total), mean]), derivative


def _k_max(left: Tensor, right: Tensor) -> tuple[Tensor, Derivative]:
    k, terms = len(left), left.shape[-2]
    best, term, ranks = k_best([left, right], k)
    chosen = torch.stack(ranks).mul_(terms).add_(term)

    def derivative(grad: Tensor, into: Tensor) -> None:
        spread = grad.new_zeros(*chosen.shape[:-2], k * terms, chosen.shape[-1])
        spread.scatter_add_(-2, chosen, grad.squeeze(-2).movedim(0, -2).expand_as(chosen))
        into.add_(spread.unflatten(-2, (k, terms)).movedim(-3, 1))

    return best.movedim(-2, 0).unsqueeze(-2), derivative


# ln Σ exp(score). Its gradient is the marginals.
LOG = Semiring(_log_sum, LN2)
# The best score. Its gradient marks one best tree, even on a tie.
MAX = Semiring(_max)
# As LOG, but its gradient marks a random tree: forward filtering, backward sampling.
SAMPLE = Semiring(_sample, LN2)
# LOG, and the mean of a second score (Li & Eisner 2009). That mean's gradient is the product of
# the second score and LOG's Hessian.
EXPECTATION = Semiring(_expectation, LN2, (2,))


def k_max(k: int) -> Semiring:
    """The k best scores, in order. The gradient of each marks its tree."""
    return Semiring(_k_max, shape=(k,))


def draw(weights: Tensor, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
    """The sum of [..., terms, spans] weights, and a term drawn in proportion to its weight."""
    running = weights.cumsum_(-2)
    total = running[..., -1:, :]
    chance = torch.rand(total.shape, generator=generator, dtype=total.dtype, device=total.device)
    # Above 0, so that a term of no weight is never drawn.
    return total, (running < torch.addcmul(total, total, chance, value=-1)).sum(-2, True)


def k_best(operands: Sequence[Tensor], k: int) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The k best products of a rule whose operands are ranked lists, [ranks, ..., terms, spans].

    Returns their scores, their terms, and their rank in each operand: all [..., k, spans].
    """
    firsts = reduce(torch.add, (operand[0] for operand in operands))
    kept = min(k, firsts.shape[-2])
    terms = firsts.topk(kept, -2).indices  # no other term has a product among the k best
    places, *ranks = _contenders(k, kept, tuple(map(len, operands)), firsts.device)
    products = firsts.new_zeros(())
    for operand, rank in zip(operands, ranks, strict=True):
        lists = operand.gather(-2, terms.expand(len(operand), *terms.shape)).movedim(0, -3)
        products = products + lists.flatten(-3, -2).index_select(-2, rank * kept + places)
    if len(places) < k:
        products = pad(products, (0, 0, 0, k - len(places)), value=-math.inf)
    best, choice = products.topk(k, -2)
    choice.clamp_(max=len(places) - 1)
    return best, terms.gather(-2, places.take(choice)), [rank.take(choice) for rank in ranks]


@lru_cache(maxsize=256)
@torch.inference_mode(False)
def _contenders(k: int, terms: int, lists: tuple[int, ...], device: torch.device) -> list[Tensor]:
    """The products that can be among the k best: a term's place, and a rank in each list.

    A product is no better than any earlier term's first, nor than its own term's with lower ranks.
    """
    found: list[tuple[int, ...]] = [(place,) for place in range(terms)]
    for length in lists:
        found = [
            (place, *ranks, rank)
            for place, *ranks in found
            for rank in range(min(length, (k - place) // math.prod(r + 1 for r in ranks)))
        ]
    return [torch.tensor(column, device=device) for column in zip(*found, strict=True)]


def _log(shift: Tensor, total: Tensor) -> Tensor:
    return shift.add_(total.log(), alpha=1 / LN2)  # `log2` is slower


def _add_at(into: Tensor, term: Tensor, grad: Tensor) -> None:
    both = (2, *term.shape)
    into.scatter_add_(-2, term.expand(both), grad.expand(both))
