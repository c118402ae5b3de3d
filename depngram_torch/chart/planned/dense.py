"""Runs a grammar on a network's scores, [batch, dependent, head, ...]. See `results.py`."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, reduce
from typing import Protocol

import numpy as np
import torch
from cachetools import LRUCache, cached
from torch import Tensor

from depngram_torch.chart.planned.derivations import best_derivations, drawn_derivations
from depngram_torch.chart.planned.executor import (
    Derivative,
    Reduction,
    batch_capacity,
    expectations,
    hessian_product,
    log_max,
    log_sum,
    log_totals,
    plain_totals,
)
from depngram_torch.chart.planned.plan import Grammar, Plan, plan_for
from depngram_torch.chart.results import empty_results, known_lengths
from depngram_torch.errors import UserError
from depngram_torch.runtime import memory
from depngram_torch.runtime.indexing import add_at, total_by

CACHED_POSITIONS = 25_000_000  # 200 MB
BYTES_A_TERM = 40  # at the peak of compiling a plan, or of running it on one sentence
LARGE_CHART = 1 << 24  # terms times sentences
# What a further chart costs on a CPU, besides its sentences' terms: as much as so many sentences,
# and so many terms for each word of its length.
SENTENCES_A_CHART, TERMS_A_WORD = 8, 30_000


class DenseGrammar(Grammar, Protocol):
    """A grammar whose derivations are trees, with one factor for each word."""

    def positions(self, factors: Tensor) -> list[Tensor]:
        """Where these factors are in the scores: their dependents, their heads, and so on."""


@dataclass(frozen=True)
class DenseChart:
    grammar: Callable[[int, int, bool], DenseGrammar]  # from the length, the order and `multiroot`

    def run(
        self,
        scores: Tensor,
        lengths: Tensor,
        multiroot: bool,
        wanted: str,
        k: int,
        values: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        self.check_memory(scores, lengths, multiroot)
        totals, result = empty_results(scores, wanted, k)
        scores = scores.contiguous()
        result.zero_()
        placed = lengths.to(scores.device)
        for grammar, rows in self._groups(scores, lengths, multiroot, k):
            group = Group(grammar, scores, rows, placed.index_select(0, rows))
            totals.index_copy_(0, rows, group.fill(result, scores, wanted, k, values))
        # No words make one empty tree, which a grammar need not know.
        (totals[:, 0] if wanted == "best" else totals).masked_fill_(placed == 0, 0)
        return totals, result

    def plain_totals(self, scores: Tensor, lengths: Tensor, multiroot: bool) -> Tensor:
        """ln Z, with derivatives of every order."""
        grammar = self.grammar(scores.shape[1] - 1, scores.dim() - 1, multiroot)
        everyone = torch.arange(len(scores), device=scores.device)
        group = Group(grammar, scores, everyone, lengths.to(scores.device))
        return plain_totals(group.plan, group.gather(scores), group.lengths)

    def check_memory(self, scores: Tensor, lengths: Tensor, multiroot: bool) -> None:
        """Refuses a chart that would not fit, before its plan is compiled."""
        if not len(scores):
            return
        length, order = max(known_lengths(lengths, scores.shape[1] - 1)), scores.dim() - 1
        needed = BYTES_A_TERM * self.grammar(length, order, multiroot).term_estimate()
        if needed < 1 << 26:  # too little to be worth asking the system
            return
        free = min(memory.available(device) for device in {torch.device("cpu"), scores.device})
        if needed > free:
            raise UserError(
                f"A chart of order {order} for {length} words needs about "
                f"{memory.spell_bytes(needed)}, and {memory.spell_bytes(free)} are free; "
                "lower the order, or leave out the longest sentences."
            )

    def _groups(
        self, scores: Tensor, lengths: Tensor, multiroot: bool, k: int
    ) -> Iterator[tuple[DenseGrammar, Tensor]]:
        """The sentences of each chart. Short ones get their own where that saves work."""

        @cache
        def grammar(length: int) -> DenseGrammar:
            return self.grammar(max(length, 1), scores.dim() - 1, multiroot)

        known = known_lengths(lengths, scores.shape[1] - 1)
        terms = {length: grammar(length).term_estimate() for length in set(known)}
        groups: dict[int, list[int]] = {}
        longest = max(known)
        for rank, row in enumerate(sorted(range(len(known)), key=lambda row: -known[row])):
            length = known[row]
            saved = (len(known) - rank) * (terms[longest] - terms[length])
            cost = SENTENCES_A_CHART * terms[length] + TERMS_A_WORD * length
            if scores.is_cpu and saved > cost:
                longest = length
            groups.setdefault(longest, []).append(row)
        for length, rows in groups.items():
            capacity = batch_capacity(k * terms[length], scores.device)
            for some in torch.tensor(rows, device=scores.device).split(capacity):
                yield grammar(length), some


class Group:
    """The sentences `rows` of a batch, in one chart."""

    def __init__(
        self, grammar: DenseGrammar, scores: Tensor, rows: Tensor, lengths: Tensor
    ) -> None:
        self.plan, self.positions = plan_for(grammar, rows.device), _positions(grammar, rows.device)
        self.size, self.rows, self.lengths = scores.shape[1], rows, lengths
        self.places = self._places(self.positions)

    def fill(
        self, result: Tensor, scores: Tensor, wanted: str, k: int, values: Tensor | None
    ) -> Tensor:
        """Writes these sentences' rows of `result`, and returns their totals."""
        plan, factors, lengths = self.plan, self.gather(scores), self.lengths
        if wanted == "totals":
            return log_totals(plan, factors, lengths)
        if wanted == "best":
            totals, used = _best(plan, factors, lengths, k)
            dependent, head = self.positions[:2]
            heads = total_by(dependent, used * head[:, None, None], self.size)
            result.index_copy_(0, self.rows, heads.permute(2, 0, 1).long())
            return totals.T
        if wanted == "sample":
            totals, used = drawn_derivations(plan, factors, lengths)
            add_at(result.view(-1), self._places(self.positions[:2]).view(-1), used.flatten())
            return totals
        if values is None:
            totals, counts = expectations(plan, factors, lengths, _log_sum_for(plan, factors))
        else:
            totals, counts = hessian_product(plan, factors, lengths, self.gather(values))
        result.view(-1).scatter_(0, self.places.view(-1), counts.flatten())
        return totals

    def gather(self, scores: Tensor) -> Tensor:
        """[factors, sentences], with 0 in place of whatever the padding holds."""
        factors = scores.flatten().index_select(0, self.places.view(-1)).view_as(self.places)
        return factors.masked_fill_(self.positions.amax(0)[:, None] > self.lengths, 0)

    def _places(self, positions: Tensor) -> Tensor:
        """[factors, sentences]: where these positions are in a flattened [batch, size, ...]."""
        within = reduce(lambda place, position: place * self.size + position, positions)
        return within[:, None] + self.rows * self.size ** len(positions)


def _log_sum_for(plan: Plan, factors: Tensor) -> Reduction:
    """`log_sum`, which for a large chart keeps its weights in one block of NumPy's.

    NumPy asks for huge pages. With small ones, page faults take a third of such a chart's time.
    """
    cells = (plan.terms + plan.goals.shape[1]) * factors.shape[1]
    if not factors.is_cpu or cells < LARGE_CHART:
        return log_sum
    free = torch.from_numpy(np.empty(cells * factors.element_size(), np.uint8)).view(factors.dtype)

    def reduction(terms: Tensor, out: Tensor) -> Derivative:
        nonlocal free
        kept, free = free[: terms.numel()], free[terms.numel() :]
        return log_sum(kept.view_as(terms).copy_(terms), out)

    return reduction


def _best(plan: Plan, factors: Tensor, lengths: Tensor, k: int) -> tuple[Tensor, Tensor]:
    if k > 1:
        return best_derivations(plan, factors, lengths, k)
    totals, used = expectations(plan, factors, lengths, log_max)
    return totals[None], used[:, None]


@cached(
    LRUCache(CACHED_POSITIONS, getsizeof=lambda found: min(found.numel(), CACHED_POSITIONS)),
    condition=threading.Condition(),
)
@torch.inference_mode(False)
def _positions(grammar: DenseGrammar, device: torch.device) -> Tensor:
    return torch.stack(grammar.positions(plan_for(grammar, device).factors)).to(device)
