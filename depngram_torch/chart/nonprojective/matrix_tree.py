"""The sum over all trees, as a determinant (Koo et al. 2007). See `results.py` for what is asked.

With weights W[dependent, head], and D the diagonal of each word's total weight, Z = det(D - W).
For one root word, D leaves out the arcs to the root, and the root's own row is (0, 1, 0, ...).

Sharp scores can make that matrix nearly singular, and its determinant then cancels to noise. The
size of the inverse shows it, and those sentences go to `elimination.py`, which is slower.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from depngram_torch.chart.nonprojective import elimination
from depngram_torch.chart.nonprojective.edmonds import k_best_trees
from depngram_torch.chart.results import known_lengths

EPSILON = torch.finfo(torch.float64).eps
ELIMINATED_CELLS = 1 << 24  # sentences times the cube of their size, in one elimination


def run(
    scores: Tensor, lengths: Tensor, multiroot: bool, wanted: str, k: int, values: Tensor | None
) -> tuple[Tensor, Tensor]:
    known_lengths(lengths, scores.shape[1] - 1)
    arcs, words = _padded_as_words(scores, lengths)
    spoilt = ~(arcs.amax((1, 2)) < math.inf)  # by a NaN or +inf
    arcs.nan_to_num_(0, 0, -math.inf)
    if wanted == "best":
        totals, heads = k_best_trees(arcs, multiroot, k)
        totals = totals.masked_fill_(spoilt[:, None], math.nan).to(scores.dtype)
        return totals, heads.where(words & totals.isfinite()[:, None], 0)

    if wanted == "sample":
        totals, heads = elimination.sample(arcs, multiroot)
        result = one_hot(heads, arcs.shape[1]) * (totals.isfinite() & ~spoilt)[:, None, None]
    else:
        if values is not None:
            values = values.double().where(arcs > -math.inf, 0)
        # The error of a result is about EPSILON times the inverse's size, or its square.
        limit = max(torch.finfo(scores.dtype).eps, 1e-12) / EPSILON
        totals, result, size = _by_inverse(arcs, multiroot, values)
        unstable = ~(size < (limit if values is None else limit**0.5))
        rows = unstable.nonzero()[:, 0]
        if len(rows):
            for some in rows.split(max(1, ELIMINATED_CELLS // arcs.shape[1] ** 3)):
                own = None if values is None else values[some]
                totals[some], result[some] = _by_elimination(arcs[some], multiroot, own)
        result.add_(torch.where(spoilt, math.nan, 0)[:, None, None])
    totals = totals.masked_fill_(spoilt, math.nan).to(scores.dtype)
    if wanted == "totals":
        return totals, scores.new_empty(0)
    return totals, result.to(scores.dtype).contiguous().masked_fill_(~words, 0)


def plain_totals(scores: Tensor, lengths: Tensor, multiroot: bool) -> Tensor:
    """ln Z, with derivatives of every order."""
    arcs, _ = _padded_as_words(scores, lengths)
    return elimination.log_partition(arcs, multiroot).to(scores.dtype)


def _padded_as_words(scores: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Scores in float64 for sentences of full length, and [batch, size, 1]: the real words.

    Each position of the padding becomes a word that can only be a leaf, with a score of 0.
    """
    head = torch.arange(scores.shape[1], device=scores.device)
    dependent, lengths = head[:, None], lengths.to(scores.device)[:, None, None]
    words, padding = (dependent > 0) & (dependent <= lengths), dependent > lengths
    arcs = scores.to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    arcs.masked_fill_(~words, -math.inf).masked_fill_(head > lengths, -math.inf)
    arcs.diagonal(0, 1, 2).fill_(-math.inf)
    arcs[:, 1:2, :1].masked_fill_(padding[:, 1:2], 0)
    arcs[:, 2:, 1:2].masked_fill_(padding[:, 2:], 0)
    return arcs, words


def _by_inverse(
    arcs: Tensor, multiroot: bool, values: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """ln Z; the marginals, or the Hessian times `values`; and the inverse's largest entry."""
    first = 0 if multiroot else 1  # the first head that counts in D

    def laplacian(weights: Tensor) -> Tensor:
        matrix = weights.neg()
        matrix.diagonal(0, 1, 2).copy_(weights[:, :, first:].sum(2))
        return matrix

    def by_weights(by_matrix: Tensor) -> Tensor:
        """From a derivative by the Laplacian to one by the weights."""
        differences = by_matrix.diagonal(0, 1, 2)[:, :, None] - by_matrix
        if not multiroot:
            differences[:, :, 0] = -by_matrix[:, :, 0]
        return differences

    shifts = arcs.amax(2, True)
    shifts[:, 0] = 0
    weights, totals = (arcs - shifts).mul_(1 / math.log(2)).exp2_(), shifts.sum((1, 2))
    if not multiroot:  # every tree has one arc to the root, so those can be scaled together
        scale = weights[:, :, 0].amax(1)
        weights[:, :, 0] /= scale[:, None]
        totals += scale.log()
    matrix = laplacian(weights)
    matrix[:, 0, first] = 1
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    totals += factors.diagonal(0, 1, 2).abs().log().sum(1)
    identity = torch.eye(arcs.shape[1], dtype=arcs.dtype, device=arcs.device)
    gradient = torch.linalg.lu_solve(factors, pivots, identity).mT  # of ln det, by the matrix
    size = gradient.abs().amax((1, 2))

    differences = by_weights(gradient)
    # An arc that no tree has gets exactly 0, and not rounding noise.
    differences.masked_fill_(differences < (8 * EPSILON * size)[:, None, None], 0)
    if values is not None:
        change = gradient @ laplacian(weights * values).mT @ gradient
        differences = differences * values - by_weights(change)
    return totals, differences.mul_(weights), size


def _by_elimination(arcs: Tensor, multiroot: bool, values: Tensor | None) -> tuple[Tensor, Tensor]:
    """ln Z, and the marginals or the Hessian times `values`."""
    with torch.inference_mode(False), torch.enable_grad():
        arcs = arcs.clone().requires_grad_()
        totals = elimination.log_partition(arcs, multiroot)
        (result,) = torch.autograd.grad(totals.sum(), arcs, create_graph=values is not None)
        if values is not None:
            (result,) = torch.autograd.grad((result * values.clone()).sum(), arcs)
    return totals.detach(), result
