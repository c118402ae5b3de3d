"""How a level adds up its terms, and that sum's derivative.

Values are logarithms to base 2: on a CPU `exp2` is twice as fast as `exp`, and ten times as
fast on the very negative numbers that a trained model is full of.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

LN2 = math.log(2)

# Takes the gradient of [items, batch] to that of [terms, items, batch]. Good for one call.
Derivative = Callable[[Tensor], Tensor]
# Adds up [terms, items, batch], which it may overwrite, into its second argument.
Semiring = Callable[[Tensor, Tensor], Derivative]


def log_sum(terms: Tensor, out: Tensor) -> Derivative:
    # A finite shift turns nothing but -inf into a sum of 0, with no NaN in either direction.
    shift = terms.amax(0).clamp_(min=torch.finfo(terms.dtype).min)
    weights = terms.sub_(shift).exp2_()
    total = weights.sum(0)
    torch.add(shift, torch.log(total, out=out), alpha=1 / LN2, out=out)  # `log2` is slower
    return lambda grad: weights.mul_(torch.div(grad, total.clamp_(min=1), out=total))


def log_max(terms: Tensor, out: Tensor) -> Derivative:
    # One winner even on a tie, where `amax` would share the gradient out.
    best, winner = terms.max(0, keepdim=True)
    out.copy_(best[0])
    shape = terms.shape
    return lambda grad: grad.new_zeros(shape).scatter_(0, winner, grad[None])
