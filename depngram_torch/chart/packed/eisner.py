"""Eisner's algorithm on packed sentences, under any semiring. Trees and marginals are gradients.

With the root at 0, and Seq(i, i) = 1:

    Link(i → j) = arc(i → j) · Σ_k Seq(i → k) · Seq(k+1 ← j)
    Link(i ← j) = arc(i ← j) · the same sum
    Seq(i → j)  = Σ_k Link(i → k) · Seq(k → j)
    Seq(i ← j)  = Σ_k Seq(i ← k) · Link(k ← j)

The goal is Seq(0 → n). For a single root word, Seq(0 → k) may start no further Link.

The chart has three planes, each with a triangle by start and one by end (see `packing.py`):

    by start:   Seq →   Link →   Seq ←
    by end:     Seq →   Link ←   Seq ←

So at one width the left operands are a window on the first, and the right ones on the second.
Each Link's cell starts with its arc's score, and a rule multiplies its sum into the cell.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from depngram_torch.chart.packed.packing import Packing, packings
from depngram_torch.chart.packed.semirings import EXPECTATION, LOG, MAX, SAMPLE, Semiring, k_max
from depngram_torch.chart.results import Wanted, empty_results
from depngram_torch.runtime.threads import side_by_side

LONGEST = 1 << 14  # more factors than any span has, so that no sum of them overflows
EXACT_BITS = 24  # of a whole number in float32

Window = tuple[tuple[int, ...], tuple[int, ...], int]  # the arguments of `as_strided`


def eisner(
    scores: Tensor,
    lengths: Tensor,
    multiroot: bool,
    wanted: Wanted,
    k: int = 1,
    values: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Totals and one more result for [batch, dependent, head] scores: see `results.py`."""
    if not len(scores):
        return empty_results(scores, wanted, k)
    semiring = {"hessian": EXPECTATION, "sample": SAMPLE}.get(wanted, LOG)
    if wanted == "best":
        semiring = MAX if k == 1 else k_max(k)

    @torch.inference_mode()  # spares each small operation the bookkeeping of autograd
    def fill(packing: Packing) -> None:
        chart = Chart(packing, scores, placed, multiroot, semiring, values, wanted != "totals")
        if wanted == "best":
            totals.index_copy_(0, packing.rows, chart.totals.view(k, -1).T)
            packing.put(chart.heads(), result)
            return
        log_z = chart.totals[0] if semiring.shape else chart.totals
        totals.index_copy_(0, packing.rows, log_z)
        if wanted != "totals":
            weights = log_z.mul(0).add_(1).masked_fill_(log_z.isneginf(), 0)  # NaN stays NaN
            if semiring.shape:
                weights = torch.stack([torch.zeros_like(weights), weights])
            packing.put(chart.gradient(weights), result)

    with torch.inference_mode(False):  # the workers are not in the caller's mode
        parts = packings(lengths, scores.shape[1] - 1, scores.device)
        placed = lengths.to(scores.device)
        totals, result = empty_results(scores, wanted, k)
        # A lone chart is up to twice as slow in a worker, and samples must be drawn in order.
        if len(parts) == 1 or wanted == "sample":
            for part in parts:
                fill(part)
        else:
            list(side_by_side(fill, parts, scores.device))
    return totals, result


class Rule(NamedTuple):
    left: Window
    right: Window
    operands: Window  # the two, stacked
    items: Window  # the two cells that take each sum, stacked


class Chart:
    """The inside pass over one packing of [batch, dependent, head] scores.

    `totals` is [*semiring.shape, sentences]: -inf without a tree, and NaN if a tree has a NaN or
    +inf score. `values` is the second score of the expectation semiring.
    """

    def __init__(
        self,
        packing: Packing,
        scores: Tensor,
        lengths: Tensor,
        multiroot: bool,
        semiring: Semiring,
        values: Tensor | None = None,
        differentiable: bool = True,
    ) -> None:
        self.packing, self.semiring = packing, semiring
        size, columns, lanes = packing.size, packing.columns, packing.lanes
        # Junk spans mix neighbouring sentences, so nothing may be NaN or infinite. These stand in.
        zero = torch.finfo(scores.dtype).min / LONGEST
        not_a_number = -zero / LONGEST

        self.cells = cells = scores.new_zeros(*semiring.shape, 3, size * columns, lanes)
        arcs = packing.pack(scores)
        if values is not None:
            arcs = torch.stack([arcs, packing.pack(values)])
        elif semiring.shape:  # a span of one word has no second best
            words = packing.starts[0]
            cells[1:, ::2, :words] = cells[1:, ::2, -words:] = zero
        arcs.mul_(1 / semiring.unit).nan_to_num_(not_a_number).clamp_(zero, not_a_number)
        cells.select(-3, 1).copy_(arcs)
        del arcs
        if not multiroot:
            cells.select(-3, 0).index_fill_(-2, packing.from_root, zero)

        window, self.derivatives = cells.as_strided, []
        for rule in _rules(packing, semiring.shape):
            total, derivative = semiring.dot(window(*rule.left), window(*rule.right))
            window(*rule.items).add_(total)
            if differentiable:
                self.derivatives.append((rule, derivative))

        # Seq(0 → n) by its end: n rows above Seq(0 → 0), and n columns to the right.
        n = lengths.index_select(0, packing.rows)
        self.goals = packing.bare_roots.add(n, alpha=(1 - columns) * lanes)
        totals = cells.flatten(-3).index_select(-1, self.goals)
        totals.masked_fill_(totals > not_a_number / 2, math.nan)
        self.totals = totals.masked_fill_(totals < zero / 2, -math.inf).mul_(semiring.unit)

    def gradient(self, weights: Tensor, again: bool = False) -> Tensor:
        """[sentences, dependent, head]: the gradient of Σ weights · totals by the scores."""
        grad = self.cells.zero_()  # free again: each rule has kept what its derivative needs
        grad.flatten(-3).index_copy_(-1, self.goals, weights)
        window = grad.as_strided
        for rule, derivative in reversed(self.derivatives):
            derivative(window(*rule.items).sum(0), window(*rule.operands))
        if not again:
            self.derivatives.clear()  # their terms are most of the memory
        arcs = grad.select(-3, 1)
        if self.semiring.shape:
            arcs = arcs[0] if self.semiring is EXPECTATION else arcs.sum(0)
        return self.packing.unpack(arcs)

    def heads(self) -> Tensor:
        """[sentences, size, k]: the trees whose scores are the totals; 0 where there is none."""
        found = self.totals.isfinite()
        if not self.semiring.shape:
            return self.gradient(found.to(self.cells.dtype)).argmax(2, True)
        # A tree has an arc at most once, so with weights 1, 2, 4... each has a bit of the gradient.
        ranks, heads = torch.arange(len(found), device=found.device), []
        for some in ranks.split(EXACT_BITS):
            bits = 1 << ranks[: len(some)]
            weights = torch.zeros_like(self.totals)
            weights[some] = (found[some] * bits[:, None]).to(weights)
            used = self.gradient(weights, again=True).int()
            heads.append((used[..., None] & bits.int()).argmax(2))
        return torch.cat(heads, 2)


@lru_cache(maxsize=32)
def _rules(packing: Packing, item: tuple[int, ...]) -> list[Rule]:
    """The rules in order. Each width has one for both Links, then one for both Seqs."""
    size, lanes = packing.size, packing.lanes
    row = packing.columns * lanes
    plane = size * row
    apart = (3 * plane,) * len(item)

    def rule(sides: tuple[int, ...], left: int, right: int, first: int, second: int) -> Rule:
        shape = (*item, *sides, width, spans)
        strides = (*apart, plane, row, 1) if sides else (*apart, row, 1)
        items = (*apart, 2 * plane, 0, 1) if sides else (*apart, 0, 1)
        if first > second:  # a stride cannot be negative
            first, second = second, first
        return Rule(
            (shape, strides, left),
            (shape, strides, right),
            ((2, *shape), (right - left, *strides), left),
            ((2, *item, *sides, 1, spans), (second - first, *items), first),
        )

    rules = []
    for width in range(1, size):
        spans = packing.starts[width] * lanes
        # The first span's cell in each triangle of plane 0, in the row of this width's Links.
        start = (width - 1) * row
        end = (size - width) * row + (packing.offset + width) * lanes
        link = rule((), 0, end + 2 * plane, start + plane, end + plane)
        seq = rule((2,), end, plane, start + row, end - row)
        rules += [link, seq] if width > 1 or item else [seq]  # a Link of width 1 is its arc
    return rules
