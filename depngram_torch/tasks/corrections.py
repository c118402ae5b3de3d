"""`corrections=` of the parse task: corrected trees, put in their sentences' places in a text."""

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, fields
from difflib import SequenceMatcher
from functools import cached_property
from itertools import combinations
from typing import NamedTuple
from unicodedata import normalize

from depngram_torch.corpus.conll import sentence_of_block
from depngram_torch.corpus.keeping import ALL_COLUMNS, WORD_COLUMNS
from depngram_torch.corpus.merging import (
    add_cells,
    add_comments,
    bare_words,
    contradicts,
    given_cells,
    spelling,
    squeezed,
)
from depngram_torch.corpus.treebank import read_treebanks
from depngram_torch.corpus.unchecked import is_unchecked_draft
from depngram_torch.display.blocks import block_of
from depngram_torch.display.scores import remove_scores
from depngram_torch.errors import UserError
from depngram_torch.io.conllu import SENT_ID, TEXT, ConlluSentence
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

MOST_JOINED = 10  # sentences of the input that one run of corrected trees may stand for
LEAST_LIKENESS = 0.85  # of a tree with a mended spelling, to the sentence that has its id
LINE_NUMBER = re.compile(r"[0-9.-]*")  # as an id, it says nothing that the input does not


@dataclass(slots=True)
class Corrected(Sentence):
    """A sentence whose given cells are all to be kept."""


class Placement(NamedTuple):
    trees: list[ConlluSentence]  # several, if the sentence was split
    sentences: int = 1  # how many of the input's they stand for


def with_corrections(
    sentences: list[Sentence], paths: Sequence[str], keep: Collection[str], reading: Preprocessing
) -> Iterator[Sentence]:
    """Replaces the sentences that have corrected trees, and carries over all else that they had."""
    given = (sentence for treebank in read_treebanks(paths, reading) for sentence in treebank)
    trees = [sentence.block for sentence in given if sentence.block]
    for tree in trees:
        remove_scores(tree)
    placements = _Placer(trees, [block_of(s, reading) for s in sentences]).placements()
    number = 0
    while number < len(sentences):
        placement = placements.get(number, Placement([]))
        replaced = sentences[number : number + placement.sentences]
        yield from _corrected(replaced, placement.trees, keep, reading) or replaced
        number += placement.sentences


class _Placer:
    """Finds each tree's sentence: by its spelling, and among equal sentences by its `sent_id`."""

    def __init__(self, trees: list[ConlluSentence], inputs: list[ConlluSentence]) -> None:
        self.inputs = inputs
        self.ids = [block.sent_id for block in inputs]
        self.spellings = list(map(spelling, inputs))
        self.unplaced = {id(tree): tree for tree in trees}
        self.trees: dict[str, list[ConlluSentence]] = defaultdict(list)  # by their spelling
        known, by_id = set(self.spellings), dict(zip(self.ids, self.spellings, strict=True))
        for tree in trees:
            self.trees[_original_spelling(tree, known, by_id.get(tree.sent_id, ""))].append(tree)
        self.lengths = sorted(set(map(len, self.trees)), reverse=True)

    def placements(self) -> dict[int, Placement]:
        """By the number of the first sentence that each replaces."""
        equals: dict[str, list[int]] = defaultdict(list)
        for number, text in enumerate(self.spellings):
            equals[text].append(number)
        placed: dict[int, Placement] = {}
        for text in filter(equals.__contains__, self.trees):
            placed |= self._among_equals(self.trees[text], equals[text])
        recut, number = {spelling(tree) for tree in self.unplaced.values()} - set(equals), 0
        while recut and number < len(self.spellings):
            found = number not in placed and (
                self._recut(number, placed, recut) or self._halved(number)
            )
            if found:
                placed[number] = found
            number += placed[number].sentences if number in placed else 1
        if self.unplaced:
            first, *others = self.unplaced.values()
            logger.warning(
                f"{first.source}, line {first.line}: this corrected tree spells no sentence of "
                "the input that is still without one, and is left out"
                f"{f', like {len(others):,} more' if others else ''}. "
                "Add its sentence to the input, or spell the two alike."
            )
        return placed

    def _among_equals(
        self, trees: list[ConlluSentence], numbers: list[int]
    ) -> dict[int, Placement]:
        """A sentence with no tree of its own borrows that of an equal, but not its glosses."""
        owned = {n: [tree for tree in trees if tree.sent_id == self.ids[n]] for n in numbers}
        own_ids = {self.ids[number] for number in numbers}
        others = [tree for tree in trees if tree.sent_id not in own_ids]
        # A blank copy must not keep a full tree from its sentence.
        free = [n for n in numbers if not any(map(given_cells, owned[n]))]
        if free:
            owned[free[0]] += others
        else:
            for tree in others:
                fitting = (own for own in owned.values() if not _conflict([tree, *own]))
                next(fitting, []).append(tree)
        placed = {n: Placement([self._combined(own)]) for n, own in owned.items() if own}
        if len(placed) < len(numbers) and not _conflict(trees):
            lent = self._combined(trees)
            lent.comments, lent.header = [], ()
            for row in lent.rows:
                row.misc, row.extra = "_", None
            placed = {n: placed.get(n, Placement([lent])) for n in numbers}
        return placed

    def _recut(self, first: int, placed: Collection[int], wanted: set[str]) -> Placement | None:
        """Trees that together spell this sentence and perhaps the next, if one is `wanted`."""
        text = ""
        for number in range(first, min(first + MOST_JOINED, len(self.spellings))):
            if number in placed or not self.spellings[number]:
                break
            text += self.spellings[number]
            parts, may_go_on = self._parts(text)
            if wanted.intersection(parts):
                trees = [self._combined(self.trees[part]) for part in parts]
                return Placement(trees, number - first + 1)
            if not may_go_on:
                break
        return None

    def _halved(self, number: int) -> Placement | None:
        """A tree of one end of the sentence, known by its id, and the bare words of the rest."""
        text, block = self.spellings[number], self.inputs[number]
        own_id = re.compile(rf"{re.escape(str(block.sent_id))}(\D.*)?")
        for tree in [t for t in self.unplaced.values() if own_id.fullmatch(t.sent_id or "")]:
            part = spelling(tree)
            is_first = text.startswith(part)
            cut = len(part) if is_first else len(text) - len(part)
            if part != text and (is_first or text.endswith(part)):
                rest = bare_words(block, cut, len(text)) if is_first else bare_words(block, 0, cut)
                halves = [self._combined(self.trees[part]), rest]
                return Placement(halves if is_first else halves[::-1])
        return None

    def _parts(self, text: str) -> tuple[list[str], bool]:
        """The spellings that make up `text`, if any do; and whether some run on past its end."""
        paths: dict[int, list[str]] = {0: []}  # to each position that can be reached
        for start in range(len(text)):
            for length in self.lengths if start in paths else ():
                if (part := text[start : start + length]) in self.trees:
                    paths.setdefault(start + len(part), [*paths[start], part])
        rests = tuple(text[start:] for start in paths if start < len(text))
        unplaced = () if len(text) in paths else self._unplaced_spellings
        return paths.get(len(text), []), any(own.startswith(rests) for own in unplaced)

    @cached_property
    def _unplaced_spellings(self) -> list[str]:
        return list(map(spelling, self.unplaced.values()))

    def _combined(self, copies: list[ConlluSentence]) -> ConlluSentence:
        """One tree with all that its copies say."""
        if conflict := _conflict(copies):
            places = " and ".join(f"{tree.source}, line {tree.line}" for tree in conflict)
            raise UserError(
                f"{places} correct the same sentence differently. Remove one of them, "
                "or give each the sent_id of its own sentence."
            )
        fullest, *others = sorted(copies, key=lambda tree: -len(given_cells(tree)))
        combined = fullest.copy()
        for other in others:
            add_cells([combined], [other], ALL_COLUMNS)
            add_comments(combined, other.comments)
        for tree in copies:
            self.unplaced.pop(id(tree), None)
        return combined


def _conflict(trees: list[ConlluSentence]) -> tuple[ConlluSentence, ...] | None:
    return next((pair for pair in combinations(trees, 2) if contradicts(*pair)), None)


def _original_spelling(tree: ConlluSentence, known: set[str], of_its_id: str) -> str:
    """The tree's own; or if the user mended a word's spelling, that of its sentence."""
    own, typed = spelling(tree), squeezed(tree.text or "")
    for other in () if own in known else (typed, of_its_id):
        is_part = other.startswith(own) or other.endswith(own) or other in own
        if (
            other in known
            and not is_part
            and SequenceMatcher(None, own, other, False).ratio() >= LEAST_LIKENESS
        ):
            return other
    return own


def _corrected(
    replaced: list[Sentence],
    trees: list[ConlluSentence],
    keep: Collection[str],
    reading: Preprocessing,
) -> list[Sentence]:
    if not trees:
        return []
    inputs, trees = [block_of(s, reading) for s in replaced], [tree.copy() for tree in trees]
    if not (trees[1:] or trees[0].comments or is_unchecked_draft(replaced[0].block)):
        _prefer_own_words(trees[0], inputs[0])
    columns = set(keep) if is_unchecked_draft(replaced[0].block) else {*keep, "upos"}
    add_cells(trees, inputs, columns)
    _rewrite_comments(trees, inputs)
    read = (sentence_of_block(tree, reading) for tree in trees)
    own = [Corrected(**{key.name: getattr(s, key.name) for key in fields(s)}) for s in read]
    for sentence in own:
        sentence.line = replaced[0].line
    return list(own)


def _prefer_own_words(lent: ConlluSentence, own: ConlluSentence) -> None:
    """An equal sentence's tree does not replace this one's lemmas, XPOS or features."""
    for row, other in zip(lent.words, own.words, strict=False):
        for column in WORD_COLUMNS if row.form == other.form else ():
            if getattr(other, column) != "_":
                setattr(row, column, getattr(other, column))


def _rewrite_comments(trees: list[ConlluSentence], inputs: list[ConlluSentence]) -> None:
    """The first tree takes the input's comments, and each its own stretch of the input's text."""
    ends = [" " * list(block.tokens())[-1].space_after for block in inputs]
    rest = normalize("NFC", "".join(f"{b.text}{end}" for b, end in zip(inputs, ends, strict=True)))
    first_id = str(inputs[0].sent_id)
    for tree in trees:
        size = len(spelling(tree) if tree is not trees[-1] else squeezed(rest))
        stretch = re.match(rf"\s*((?:\s*\S){{0,{size}}})(\s?)", rest)
        assert stretch
        rest, text = rest[stretch.end() :], f"# text = {stretch[1]}"
        list(tree.tokens())[-1].space_after = bool(stretch[2])
        own_id, own_comments = tree.sent_id or "", tree.comments
        sent_id = own_id if trees[1:] and own_id.startswith(first_id) else first_id
        base = inputs[0].comments if tree is trees[0] else ["# sent_id", text]
        tree.comments = [
            f"# sent_id = {sent_id}" if SENT_ID.match(x) else text if TEXT.match(x) else x
            for x in base
        ]
        joined = inputs[1:] if tree is trees[0] else []
        for block in joined:
            add_comments(tree, block.comments)
        add_comments(tree, own_comments)
        former = (str(x) for x in (own_id, *(block.sent_id for block in joined)) if x != sent_id)
        add_comments(
            tree, [f"# original_sent_id = {x}" for x in former if not LINE_NUMBER.fullmatch(x)]
        )
