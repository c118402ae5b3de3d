"""What every algorithm over trees can be asked for.

Scores are [batch, dependent, head, ...], with the root at position 0. A tree uses one score for
each word; further dimensions are further positions, such as the head's head. An algorithm gives
totals and one more result, and neither is differentiable:

| wanted    | totals                   | result                                          |
| totals    | ln Z, [batch]            | empty                                           |
| marginals | ln Z                     | the gradient of ln Z, shaped as the scores      |
| hessian   | ln Z                     | the Hessian of ln Z times `values`, likewise    |
| sample    | ln Z                     | 1 at each arc of a random tree, [batch, n+1, n+1] |
| best      | best scores, [batch, k]  | those trees' heads, [batch, n+1, k]             |

A sentence with no tree has -inf and zeros. One with a NaN or +inf score has a total of NaN.
"""

from typing import Literal

import torch
from torch import Tensor

Wanted = Literal["totals", "marginals", "hessian", "sample", "best"]


def empty_results(scores: Tensor, wanted: str, k: int) -> tuple[Tensor, Tensor]:
    batch, size = scores.shape[:2]
    if wanted == "best":
        return scores.new_empty(batch, k), scores.new_empty(batch, size, k, dtype=torch.long)
    shapes = {"totals": (0,), "sample": (batch, size, size)}
    return scores.new_empty(batch), scores.new_empty(shapes.get(wanted, scores.shape))


def known_lengths(lengths: Tensor, words: int) -> list[int]:
    """The lengths. Those on a GPU are not read, since that would stall it: all count as `words`."""
    known = lengths.tolist() if lengths.is_cpu else [words] * len(lengths)
    if min(known) < 0 or max(known) > words:
        raise ValueError(f"lengths count words without the root, so must be at most {words}")
    return known
