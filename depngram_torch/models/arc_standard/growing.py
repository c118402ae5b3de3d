"""Grows one randomised decision tree, a whole level at a time (after Xu & Jelinek 2007)."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from depngram_torch.counts.keys import distinct, take
from depngram_torch.models.arc_standard.exchange import Level, exchange

LEAF = -1
VALUES = 1 << 32  # above every feature's values
MAX_DEPTH = 24
CANDIDATES = 8  # features that each node tries
MIN_COUNT = 6  # a smaller node is a leaf
MIN_GAIN = 2.5  # in nats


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


def grow(examples: Examples, tags: int, generator: torch.Generator) -> DecisionTree:
    base = examples.base
    device = examples.words.device
    active = torch.arange(len(examples.words), device=device)
    level = Level(examples.tags, examples.words, tags, base)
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
        level = Level(children, examples.words[active], 2 * int(asks.sum()), base)
        starts = torch.stack([starts[asks], starts[asks] + level.counts[::2]], 1).flatten()
    questions, starts, counts, types = (row.int() for row in torch.cat(levels, 1))
    words = examples.words[places.argsort(stable=True)].int()
    return DecisionTree(questions, torch.cat([active[:0], *members]), words, starts, counts, types)


def _best_questions(
    level: Level, examples: Examples, active: Tensor, generator: torch.Generator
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
