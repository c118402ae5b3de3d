"""Grows one randomised decision tree, a whole level at a time.

See Kim, Pate & Johnson's Section 4.3, which follows Xu & Jelinek (2007).
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from depngram_torch.counts.keys import distinct, number_keys
from depngram_torch.runtime.indexing import take, total_by

LEAF = -1
VALUES = 1 << 32  # above every feature's values
MAX_DEPTH = 24
CANDIDATES = 8  # features that each node tries
MIN_COUNT = 6  # a smaller node is a leaf
MIN_GAIN = 2.5  # in nats
ROUNDS = 5
MOVING = 0.7  # the chance that a value may move in a round; if all did, pairs would swap for ever
VALUE_COST = 0.45  # nats for each value, or a word feature would win by memorising its rare ones


@dataclass(frozen=True)
class DecisionTree:
    """Nodes in breadth-first order: first a root for each tag, then two children a question.

    A question asks whether a feature's value is in the node's set. The second child is "yes".
    """

    questions: Tensor  # [nodes]: the feature, or LEAF
    members: Tensor  # sorted: node * VALUES + value, for the values in each node's set
    words: Tensor  # [examples]: the training words, leaf by leaf
    starts: Tensor  # [nodes]: a node's own are words[start : start + count]
    counts: Tensor  # [nodes]
    types: Tensor  # [nodes]: how many of them differ

    def tensors(self, number: int) -> dict[str, Tensor]:
        return {f"trees.{number}.{field.name}": getattr(self, field.name) for field in fields(self)}

    @classmethod
    def all_in(cls, tensors: Mapping[str, Tensor]) -> list[Self]:
        trees: list[Self] = []
        while f"trees.{len(trees)}.words" in tensors:
            trees.append(cls(*(tensors[f"trees.{len(trees)}.{f.name}"] for f in fields(cls))))
        return trees


@dataclass(frozen=True)
class Examples:
    atoms: Tensor  # [examples, ATOMS]
    tags: Tensor
    words: Tensor
    columns: Tensor  # the atoms that a question may ask about
    base: int  # above every word and atom


class TreeLevel:
    """The examples that reach one level of a tree. An event is a (node, word) pair."""

    def __init__(self, nodes: Tensor, words: Tensor, size: int, base: int) -> None:
        self.nodes, self.size, self.base = nodes, size, base
        keys, events = number_keys(nodes * base + words)
        self.event_nodes = keys // base
        self.event_counts = torch.bincount(events)
        self.counts = torch.bincount(nodes, minlength=size)
        self.types = torch.bincount(self.event_nodes, minlength=size)
        # A word that a node has once adds 1 ln 1 = 0 on either side.
        self.repeated = (take(self.event_counts, events) > 1).nonzero()[:, 0]
        self.repeated_events = take(events, self.repeated)
        counts = torch.arange(int(self.counts.max()) + 1, dtype=torch.float64, device=nodes.device)
        self.x_log_x = torch.xlogy(counts, counts)


class _Split:
    """Totals that are made of parts, each of which is on side 0 or 1."""

    def __init__(self, parts: Tensor, owners: Tensor, totals: Tensor, x_log_x: Tensor) -> None:
        self.parts, self.owners, self.totals, self.x_log_x = parts, owners, totals, x_log_x
        self.owner_totals = take(totals, owners)

    def loss(self, sides: Tensor) -> Tensor:
        """[totals]: how far the split lowers c ln c."""
        return take(self.x_log_x, self.totals) - self._split(self._on_yes(sides), self.totals)

    def changes(self, sides: Tensor) -> Tensor:
        """[parts]: how much Σ c ln c rises if this part alone changes sides."""
        before = take(self._on_yes(sides), self.owners)
        after = before + self.parts * (1 - 2 * sides)
        return self._split(after, self.owner_totals) - self._split(before, self.owner_totals)

    def _on_yes(self, sides: Tensor) -> Tensor:
        return total_by(self.owners, self.parts * sides, len(self.totals))

    def _split(self, on_yes: Tensor, totals: Tensor) -> Tensor:
        return take(self.x_log_x, on_yes).add_(take(self.x_log_x, totals - on_yes))


def exchange(level: TreeLevel, values: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """The exchange algorithm: split a feature's values in two, in every node of a level at once.

    Gives each node's gain in log-likelihood (Σ_word c ln c - n ln n) less the cost, and whether
    each example answers "yes". A group is a (node, value) pair; a cell is a (group, event) pair.
    """
    keys, example_groups = number_keys(torch.add(values, level.nodes, alpha=level.base))
    group_nodes = keys // level.base
    sizes = _Split(torch.bincount(example_groups), group_nodes, level.counts, level.x_log_x)
    bits = len(keys).bit_length()
    cells, example_cells = number_keys(
        (level.repeated_events << bits) | take(example_groups, level.repeated)
    )
    cell_counts, cell_events = torch.bincount(example_cells), cells >> bits
    # Nor does it matter where a word goes if all of it has one value.
    shared = (cell_counts < take(level.event_counts, cell_events)).nonzero()[:, 0]
    cell_groups = take(cells, shared) & ((1 << bits) - 1)
    events, owners = take(cell_events, shared).unique_consecutive(return_inverse=True)
    totals = take(level.event_counts, events)
    words = _Split(take(cell_counts, shared), owners, totals, level.x_log_x)

    coins = torch.rand((ROUNDS + 1, len(keys)), generator=generator).to(keys.device)
    sides = (coins[0] < 0.5).long()
    for may_move in coins[1:] < MOVING:
        rises = total_by(cell_groups, words.changes(take(sides, cell_groups)), len(keys))
        sides ^= (rises - sizes.changes(sides) > 1e-6) & may_move

    word_losses = words.loss(take(sides, cell_groups))
    gains = sizes.loss(sides) - total_by(take(level.event_nodes, events), word_losses, level.size)
    node_values = torch.bincount(group_nodes, minlength=level.size)
    # A value that the node never saw answers "no", so "no" is the side with more values.
    flipped = 2 * total_by(group_nodes, sides, level.size) > node_values
    answers = take(sides.bool() ^ take(flipped, group_nodes), example_groups)
    return gains - VALUE_COST * (node_values - 1), answers


def grow(examples: Examples, tags: int, generator: torch.Generator) -> DecisionTree:
    base = examples.base
    device = examples.words.device
    active = torch.arange(len(examples.words), device=device)
    level = TreeLevel(examples.tags, examples.words, tags, base)
    starts = level.counts.cumsum(0) - level.counts
    places = torch.empty_like(active)  # where each example's latest node starts
    first = 0  # the number of this level's first node
    levels, members = [], []
    for depth in range(MAX_DEPTH):
        places[active] = take(starts, level.nodes)
        questions = torch.full_like(starts, LEAF)
        if depth + 1 < MAX_DEPTH:
            questions, answers = _best_questions(level, examples, active, generator)
        levels.append(torch.stack([questions, starts, level.counts, level.types]))
        asks = questions != LEAF
        if not asks.any():
            break
        going = take(asks, level.nodes).nonzero()[:, 0]
        active, nodes, answers = active[going], level.nodes[going], answers[going]
        values = examples.atoms[active, take(questions, nodes)]
        members.append(distinct(((first + nodes) * VALUES + values)[answers]))
        first += level.size
        children = 2 * take(asks.cumsum(0) - 1, nodes) + answers
        level = TreeLevel(children, examples.words[active], 2 * int(asks.sum()), base)
        starts = torch.stack([starts[asks], starts[asks] + level.counts[::2]], 1).flatten()
    questions, starts, counts, types = (row.int() for row in torch.cat(levels, 1))
    words = examples.words[places.argsort(stable=True)].int()
    return DecisionTree(questions, torch.cat([active[:0], *members]), words, starts, counts, types)


def _best_questions(
    level: TreeLevel, examples: Examples, active: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """[nodes]: the best of a few random features, or LEAF. [examples]: the answers to it."""
    questions = torch.full_like(level.counts, LEAF)
    answers = torch.zeros_like(active, dtype=torch.bool)
    lots = torch.rand((level.size, len(examples.columns)), generator=generator)
    candidates = examples.columns[lots.argsort(dim=1, stable=True)[:, :CANDIDATES]]
    best = torch.full_like(questions, MIN_GAIN, dtype=torch.float64)
    atoms = examples.atoms.index_select(0, active).gather(1, take(candidates, level.nodes))
    for features, values in zip(candidates.T, atoms.T, strict=True):
        gains, sides = exchange(level, values, generator)
        better = (gains > best) & (level.counts >= MIN_COUNT)
        best = torch.maximum(best, gains)
        questions = torch.where(better, features, questions)
        answers ^= take(better, level.nodes) & (answers ^ sides)
    return questions, answers
