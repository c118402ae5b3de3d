"""From a treebank to the transitions that training learns from, and from transitions to trees.

Heads are 1-based, with 0 for the root.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.errors import UserError
from depngram_torch.models.arc_standard.stacks import EMPTY, END, FIRST_ARC, SHIFT, Stacks
from depngram_torch.text.projective import lift
from depngram_torch.text.sentence import Sentence, word_in_cycle

NO_LABEL = "_"


def is_tree(heads: Sequence[int]) -> bool:
    """Whether every word leads up to a root."""
    return all(0 <= head <= len(heads) for head in heads) and word_in_cycle(heads) is None


def derive(heads: Sequence[int], labels: Sequence[int]) -> list[int] | None:
    """The oracle: 2n transitions, each arc as early as possible; None if the tree needs `lift`."""
    waiting = [0] * (len(heads) + 1)  # dependents not yet attached
    for head in heads:
        waiting[head] += 1
    stack, transitions = [], []
    for word in range(1, len(heads) + 1):
        stack.append(word)
        transitions.append(SHIFT)
        while len(stack) > 1:
            under, top = stack[-2:]
            if heads[under - 1] == top and not waiting[under]:
                transitions.append(FIRST_ARC + 2 * labels[under - 1])  # Left-Arc
                del stack[-2]
            elif heads[top - 1] == under and not waiting[top]:
                transitions.append(FIRST_ARC + 2 * labels[top - 1] + 1)  # Right-Arc
                del stack[-1]
            else:
                break
            waiting[stack[-1]] -= 1
    return [*transitions, END] if len(stack) == 1 else None


def rebuild(transitions: Sequence[int]) -> tuple[list[int], list[int]]:
    """The heads and labels that a derivation builds. The root's label is -1."""
    heads: list[int] = []
    labels: list[int] = []
    stack: list[int] = []
    for transition in transitions:
        if transition == SHIFT:
            heads.append(0)
            labels.append(-1)
            stack.append(len(heads))
        elif transition != END:
            label, rightward = divmod(transition - FIRST_ARC, 2)
            dependent = stack.pop(-1 if rightward else -2)
            heads[dependent - 1], labels[dependent - 1] = stack[-1], label
    return heads, labels


def _is_filled(column: list[str] | None) -> bool:
    return column is not None and any(value != "_" for value in column)


def is_annotated(sentence: Sentence) -> bool:
    return sentence.heads is not None and is_tree(sentence.heads) and sentence.tags is not None


def check_treebank(sentences: Sequence[Sentence], labelled: bool) -> None:
    """Refuse training sentences that lack what the model is trained on."""
    needs = "model=arc_standard needs"
    for sentence in sentences:
        sentence.check_heads()
    if all(sentence.heads is None for sentence in sentences):
        raise UserError(f"{needs} trees, and data.train has none; give it a CoNLL treebank.")
    if not any(_is_filled(sentence.tags) for sentence in sentences):
        raise UserError(
            f"{needs} tags, and data.train has neither UPOS nor XPOS; give it a tagged treebank."
        )
    if labelled and not any(_is_filled(sentence.labels) for sentence in sentences):
        raise UserError("data.train has no dependency labels; set model.labelled=false.")
    for sentence in sentences:
        if not is_annotated(sentence):
            fault = "no tags" if sentence.tags is None else "no tree"
            raise UserError(
                f"data.train, line {sentence.line}: this sentence has {fault}; mend or remove it."
            )


@dataclass(frozen=True)
class Scheme:
    """A treebank's tags and labels, the commonest first. An unlabelled one has a single label."""

    tags: list[str]
    labels: list[str]
    root_label: str

    @classmethod
    def of(cls, sentences: Sequence[Sentence], labelled: bool) -> Self:
        tags = Counter(tag for sentence in sentences for tag in sentence.tags or ())
        arcs: Counter[str] = Counter()
        roots: Counter[str] = Counter()
        for sentence in sentences if labelled else ():
            for head, label in zip(sentence.heads or (), sentence.labels or (), strict=False):
                (arcs if head else roots)[label] += 1
        return cls(_by_count(tags), _by_count(arcs), _by_count(roots)[0])

    @property
    def transitions(self) -> int:
        return FIRST_ARC + 2 * len(self.labels)

    def tag_ids(self, sentence: Sentence) -> list[int]:
        """A tag that training never saw, as in a dev set, is read as the commonest."""
        return [self._tag_ids.get(tag, 0) for tag in sentence.tags or ()]

    def label_ids(self, sentence: Sentence) -> list[int]:
        labels = sentence.labels or [NO_LABEL] * len(sentence)
        return [self._label_ids.get(label, 0) for label in labels]

    @cached_property
    def _tag_ids(self) -> dict[str, int]:
        return {tag: index for index, tag in enumerate(self.tags)}

    @cached_property
    def _label_ids(self) -> dict[str, int]:
        return {label: index for index, label in enumerate(self.labels)}


def _by_count(counts: Counter[str]) -> list[str]:
    return [name for name, _ in counts.most_common()] or [NO_LABEL]


@dataclass(frozen=True)
class Decisions:
    """Every step of the oracle's derivations."""

    atoms: Tensor  # [steps, ATOMS]: the stack before the step
    transitions: Tensor  # [steps]
    tags: Tensor  # [shifts]
    words: Tensor  # [shifts]
    lifted: int  # trees that were not projective, or had several roots

    @cached_property
    def shifts(self) -> Tensor:
        """[shifts]: their places among the steps."""
        return (self.transitions == SHIFT).nonzero()[:, 0]

    @classmethod
    def of(
        cls,
        sentences: Sequence[Sentence],
        vocabulary: Vocabulary,
        scheme: Scheme,
        device: torch.device,
    ) -> Self:
        """Replay all derivations side by side, on the same `Stacks` that the beam uses."""
        moves, lifted = _derivations(sentences, scheme)
        text = vocabulary.encode_sentences(sentences)
        words = text.ids.to(device)
        tags = words.new_tensor([tag for s in sentences for tag in scheme.tag_ids(s)])
        transitions = moves.ids.to(device)
        word_of_step = (transitions == SHIFT).cumsum(0) - 1

        pool = Stacks(device)
        before = torch.full_like(transitions, EMPTY)
        steps = moves.starts.to(device)
        while len(steps := steps[transitions[steps] != END]):
            shifting = transitions[steps] == SHIFT
            shifts, arcs = steps[shifting], steps[~shifting]
            places = word_of_step[shifts]
            before[shifts + 1] = pool.shift(before[shifts], words[places], tags[places])
            before[arcs + 1] = pool.reduce(before[arcs], transitions[arcs])
            steps = steps + 1
        return cls(pool.atoms(before), transitions, tags, words, lifted)


def _derivations(sentences: Sequence[Sentence], scheme: Scheme) -> tuple[Corpus, int]:
    moves: list[int] = []
    lifted = 0
    for sentence in sentences:
        heads, labels = sentence.heads or [], scheme.label_ids(sentence)
        while (derivation := derive(heads, labels)) is None:
            heads = lift(heads)
            lifted += 1
        moves += derivation
    lengths = torch.tensor([2 * len(sentence) for sentence in sentences], dtype=torch.long)
    return Corpus(torch.tensor(moves, dtype=torch.long), lengths), lifted
