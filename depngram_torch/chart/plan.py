"""A grammar compiled, for one sentence length, into levels of row indices."""

import threading
from collections import OrderedDict, defaultdict
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Nodes = NDArray[np.int64]

# A node is the integer stratum * STRATUM + code, and is built only from lower strata.
# Stratum 0 holds the factors, which are the chart's input, and stratum 1 two constants.
STRATUM = 1 << 48
ONE, ZERO = STRATUM, STRATUM + 1
FIRST_ITEM_STRATUM = 2

CACHED_TERMS = 40_000_000  # about 600 MB of plans


class Grammar(Protocol):
    """The rules for sentences of up to `length` words. Hashable, since plans are cached."""

    @property
    def length(self) -> int: ...

    def goals(self) -> Nodes:
        """[length + 1, terms, operands]: P(S) for each length, as a sum of products."""

    def rule(self, stratum: int, codes: Nodes) -> Nodes:
        """[terms, items, operands]: these items of one stratum, as sums of products."""


@dataclass(frozen=True)
class Level:
    """chart[rows] = the sum over `terms` of the product of their operands' rows."""

    rows: slice
    terms: int
    operands: Tensor  # [terms * items, operands]
    offsets: Tensor  # where each term starts in the flattened operands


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


_plans: OrderedDict[tuple[Grammar, torch.device], tuple[Plan, int]] = OrderedDict()
_lock = threading.Lock()


def plan_for(grammar: Grammar, device: torch.device) -> Plan:
    """The compiled grammar, from a cache that drops the least recently used."""
    with _lock, torch.inference_mode(False):
        key = grammar, device
        if key not in _plans:
            plan = _compile(grammar, device)
            _plans[key] = plan, plan.terms
            while len(_plans) > 1 and sum(terms for _, terms in _plans.values()) > CACHED_TERMS:
                _plans.popitem(last=False)
        _plans.move_to_end(key)
        return _plans[key][0]


def _compile(grammar: Grammar, device: torch.device) -> Plan:
    goals = grammar.goals()
    strata, rules = _expand(grammar, goals)
    nodes = np.concatenate([strata[stratum] for stratum in sorted(strata)])
    levels = []
    for stratum in sorted(rules):
        rule = rules.pop(stratum)
        terms, items, arity = rule.shape
        first = int(np.searchsorted(nodes, stratum * STRATUM))
        operands = torch.from_numpy(np.searchsorted(nodes, rule)).view(-1, arity)
        offsets = torch.arange(0, rule.size, arity, dtype=torch.int32, device=device)
        levels.append(Level(slice(first, first + items), terms, operands.int().to(device), offsets))
    goal_rows = torch.from_numpy(np.searchsorted(nodes, goals)).permute(2, 1, 0).contiguous()
    return Plan(torch.from_numpy(strata[0]), tuple(levels), goal_rows.to(device), len(nodes))


def _expand(grammar: Grammar, goals: Nodes) -> tuple[dict[int, Nodes], dict[int, Nodes]]:
    """Each stratum's nodes and rule. Working down from the goals keeps only what a tree uses."""
    wanted: defaultdict[int, list[Nodes]] = defaultdict(list)

    def want(nodes: Nodes) -> None:
        ordered = _distinct(nodes)
        for part in np.split(ordered, np.flatnonzero(np.diff(ordered // STRATUM)) + 1):
            wanted[int(part[0]) // STRATUM].append(part)

    want(np.append(goals, [ONE, ZERO]))
    strata, rules = {}, {}
    while wanted:
        stratum = max(wanted)
        strata[stratum] = _distinct(np.concatenate(wanted.pop(stratum)))
        if stratum >= FIRST_ITEM_STRATUM:
            rules[stratum] = grammar.rule(stratum, strata[stratum] % STRATUM)
            want(rules[stratum])
    return strata, rules


def _distinct(nodes: Nodes) -> Nodes:
    ordered = np.sort(nodes, axis=None)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])]


def product(*operands: Nodes | int) -> Nodes:
    """Operands of any shapes that broadcast, side by side in a last dimension."""
    return np.stack(np.broadcast_arrays(*operands), axis=-1)
