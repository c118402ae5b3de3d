"""The three distributions of a step (Eq. 2 of Kim, Pate & Johnson), and sampling from them."""

from collections.abc import Mapping

import torch
from torch import Tensor

from depngram_torch.models.arc_standard.decision_tree import DecisionTree
from depngram_torch.models.arc_standard.forest import RandomForest
from depngram_torch.models.arc_standard.maxent import Classifier, Templates
from depngram_torch.models.arc_standard.stacks import (
    EMPTY,
    END,
    SHIFT,
    Stacks,
    allowed,
    distinct_rows,
)
from depngram_torch.models.arc_standard.treebank import Scheme
from depngram_torch.runtime.indexing import take


class Parser:
    """P(transition | stack), P(tag | shift, stack) and P(word | tag, shift, stack).

    About half the stacks of a beam differ only further down than the features reach, so each
    distinct row of atoms is worked out once.
    """

    def __init__(
        self, tensors: Mapping[str, Tensor], scheme: Scheme, labelled: bool, words: int
    ) -> None:
        tags = len(scheme.tags)
        self.templates = Templates(labelled, words, tags, len(scheme.labels))
        self.known = tensors["features"]  # sorted keys, which both classifiers share
        features = len(self.known)
        self.transitions = Classifier.restore(tensors, "transitions", features, scheme.transitions)
        self.tags = Classifier.restore(tensors, "tags", features, tags)
        self.forest = RandomForest(DecisionTree.all_in(tensors), tags, words)
        self.smoothing = tensors["smoothing"]

    def transition_log_probs(self, atoms: Tensor) -> Tensor:
        """[stacks, transitions]."""
        atoms, places = distinct_rows(atoms)
        mask = allowed(atoms, self.transitions.index.classes)
        features = self.templates.features(self.known, atoms)
        return take(self.transitions.log_probs(features, mask).double(), places)

    def tag_log_probs(self, atoms: Tensor) -> Tensor:
        """[stacks, tags]."""
        atoms, places = distinct_rows(atoms)
        features = self.templates.features(self.known, atoms)
        return take(self.tags.log_probs(features).double(), places)

    def word_log_probs(self, atoms: Tensor, tags: Tensor, words: Tensor) -> Tensor:
        """[stacks]."""
        rows, places = distinct_rows(torch.column_stack([atoms, tags, words]))
        probs = self.forest.probs(self.smoothing, rows[:, :-2], rows[:, -2], rows[:, -1])
        return take(probs.log(), places)

    def rough_word_log_probs(self, words: Tensor) -> Tensor:
        """[words, tags]: ln p(word | tag), whatever the stack."""
        return self.forest.root_probs(self.smoothing, words).log()


def draw(
    parser: Parser, count: int, max_length: int, generator: torch.Generator
) -> list[list[int]]:
    """The word ids of those of `count` draws that end within `max_length` words."""
    device = parser.known.device

    def choose(log_probs: Tensor) -> Tensor:
        return torch.multinomial(log_probs.exp().cpu(), 1, generator=generator)[:, 0].to(device)

    pool = Stacks(device)
    active = torch.arange(count, device=device)
    stacks, lengths = torch.full_like(active, EMPTY), torch.zeros_like(active)
    shifted = [torch.full_like(active, -1)]  # for each step, the word that each draw shifted
    while len(active):
        atoms = pool.atoms(stacks)
        moves = choose(parser.transition_log_probs(atoms))
        shifts, arcs = moves == SHIFT, moves > END
        if shifts.any():
            tags = choose(parser.tag_log_probs(atoms[shifts]))
            words = parser.forest.draw(parser.smoothing, atoms[shifts], tags, generator)
            stacks[shifts] = pool.shift(stacks[shifts], words, tags)
            shifted.append(shifted[0].index_copy(0, active[shifts], words))
            lengths[active[shifts]] += 1
        stacks[arcs] = pool.reduce(stacks[arcs], moves[arcs])
        going = (moves != END) & (lengths[active] <= max_length)
        active, stacks = active[going], stacks[going]
    rows = torch.stack(shifted, 1)[lengths <= max_length].tolist()
    return [[word for word in row if word >= 0] for row in rows]
