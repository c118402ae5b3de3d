"""A grammar compiled, for one sentence length, into a plan: levels of rows to multiply and add."""

import heapq
import threading
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np
import torch
from cachetools import LRUCache, cached
from numpy.typing import NDArray
from torch import Tensor

Nodes = NDArray[np.int64]

# A node is the integer level * LEVEL + code, and is built only from lower levels.
# Level 0 holds the factors, which are the chart's input, and level 1 two constants.
LEVEL = 1 << 44
ONE, ZERO = LEVEL, LEVEL + 1
FIRST_ITEM_LEVEL = 2

CACHED_TERMS = 40_000_000  # about 600 MB of plans


class Grammar(Protocol):
    """The rules for sentences of up to `length` words. Hashable, since plans are cached."""

    @property
    def length(self) -> int: ...

    def goals(self) -> Nodes:
        """[length + 1, terms, operands]: P(S) for each length, as a sum of products."""

    def rule(self, level: int, codes: Nodes) -> Nodes:
        """[terms, items, operands]: these items of one level, as sums of products."""

    def factor_estimate(self) -> int:
        """About how many factors the plan has, without compiling it."""

    def term_estimate(self) -> int:
        """About how many terms the plan adds up, which is its time and its memory."""


@dataclass(frozen=True)
class Level:
    """chart[rows] = the sum over `terms` of the product of their operands' rows."""

    rows: slice
    terms: int
    operands: Tensor  # [terms * items, operands]
    offsets: Tensor  # where each term starts in the flattened operands
    has_items: tuple[bool, ...]  # for each operand: whether any term has an item there


@dataclass(frozen=True)
class Plan:
    """A chart's rows are the factors, ONE, ZERO, and then each level's items."""

    factors: Tensor  # their codes, sorted, on the CPU
    levels: tuple[Level, ...]
    goals: Tensor  # [operands, terms, length + 1]
    rows: int

    @property
    def items(self) -> int:
        return self.rows - len(self.factors) - 2

    @property
    def terms(self) -> int:
        return sum(len(level.operands) for level in self.levels)


@cached(
    LRUCache(CACHED_TERMS, getsizeof=lambda plan: min(plan.terms, CACHED_TERMS)),
    condition=threading.Condition(),
)
@torch.inference_mode(False)
def plan_for(grammar: Grammar, device: torch.device) -> Plan:
    """The compiled grammar."""
    goals = grammar.goals()
    by_level, rules = _expand(grammar, goals)
    nodes = np.concatenate([by_level[level] for level in sorted(by_level)])
    levels = []
    for level in sorted(rules):
        rule = rules.pop(level)
        terms, items, arity = rule.shape
        first = int(np.searchsorted(nodes, level * LEVEL))
        operands = torch.from_numpy(np.searchsorted(nodes, rule)).view(-1, arity)
        offsets = torch.arange(0, rule.size, arity, dtype=torch.int32, device=device)
        has_items = tuple(bool(rule[..., place].max() > ZERO) for place in range(arity))
        rows = slice(first, first + items)
        levels.append(Level(rows, terms, operands.int().to(device), offsets, has_items))
    goal_rows = torch.from_numpy(np.searchsorted(nodes, goals)).permute(2, 1, 0).contiguous()
    return Plan(torch.from_numpy(by_level[0]), tuple(levels), goal_rows.to(device), len(nodes))


def _expand(grammar: Grammar, goals: Nodes) -> tuple[dict[int, Nodes], dict[int, Nodes]]:
    """Each level's nodes and rule. Working down from the goals keeps only what a tree uses."""
    wanted: defaultdict[int, list[Nodes]] = defaultdict(list)
    highest_first: list[int] = []  # a heap, since a windowed grammar has a level for each word

    def want(nodes: Nodes) -> None:
        ordered = _distinct(nodes)
        levels = ordered // LEVEL
        starts = np.flatnonzero(np.diff(levels, prepend=-1))
        bounds = pairwise([*starts.tolist(), len(ordered)])
        for level, (start, end) in zip(levels[starts].tolist(), bounds, strict=True):
            if level not in wanted:
                heapq.heappush(highest_first, -level)
            wanted[level].append(ordered[start:end])

    want(np.append(goals, [ONE, ZERO]))
    by_level, rules = {}, {}
    while wanted:
        level = -heapq.heappop(highest_first)
        by_level[level] = _distinct(np.concatenate(wanted.pop(level)))
        if level >= FIRST_ITEM_LEVEL:
            rules[level] = grammar.rule(level, by_level[level] % LEVEL)
            want(rules[level])
    return by_level, rules


def _distinct(nodes: Nodes) -> Nodes:
    ordered = np.sort(nodes, axis=None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def product(*operands: Nodes | int) -> Nodes:
    """Operands of any shapes that broadcast, side by side in a last dimension."""
    return np.stack(np.broadcast_arrays(*operands), axis=-1)
