"""The search for expressions, from a parsed text to the entries that a user reads.

1. `pieces` counts the sets of joined words.
2. A set's strength is that of its weakest cut into two sides: their pointwise mutual information,
   weighted by how well the rarer side foretells the whole.
3. A word that mostly comes with the set is taken in, so that no fragment is left. What grows past
   seven words is boilerplate, and is dropped.
4. The score is the strength times the log of the count. It is lower if the fillers hardly vary, or
   if the occurrences keep to one part of the text.
5. Near-copies are grouped, by shared words and by forms of one word.
"""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.expressions.contexts import Contexts, sample
from depngram_torch.expressions.expression import Expression
from depngram_torch.expressions.grouping import Group, best_groups
from depngram_torch.expressions.parsed import ParsedText
from depngram_torch.expressions.pieces import count_pieces, tree_joins
from depngram_torch.expressions.ranking import ranked
from depngram_torch.settings import at_least

logger = logging.getLogger(__name__)

GAP = "…"
FEWEST = 5  # occurrences, by default
WORDS_AN_OCCURRENCE = 500_000  # a larger text needs more, so its time grows no faster than it does
SHOWN = 8  # fillers of a gap, and variants
EASY_LENGTH = 12  # words, of the best example


@dataclass(frozen=True)
class Search:
    top: int = 100
    gaps: bool = False
    word: str | None = None
    min_count: int | None = None
    examples: int = 5

    def __post_init__(self) -> None:
        at_least("top", self.top, 1)
        at_least("min_count", self.min_count, 2)
        at_least("examples", self.examples, 0)
        if self.word is not None and len(self.word.split()) != 1:
            raise UserError(f"word={self.word!r} is not one word; give one.")

    def expressions(self, text: ParsedText) -> list[dict[str, Any]]:
        return [self._entry(text, group) for group in self.groups(text)]

    def groups(self, text: ParsedText, joins: Tensor | None = None) -> list[Group]:
        """`joins` says which words may form a piece; by default, those near in the tree."""
        word = None if self.word is None else text.type_of(self.word)
        if self.word is not None and word is None:
            logger.warning(f"The text does not have the word {self.word!r}{text.near(self.word)}.")
            return []
        min_count = self.min_count or max(FEWEST, len(text) // WORDS_AN_OCCURRENCE)
        groups = []
        if len(text):
            levels = list(
                count_pieces(text, tree_joins(text) if joins is None else joins, min_count)
            )
            contexts = Contexts(text)
            found = ranked(text, contexts, levels, min_count, self.gaps, word)
            groups = best_groups(contexts, found, self.top)
        if not groups:
            logger.warning(
                f"No such expression stands in {min_count} different sentences of these "
                f"{len(text):,} words; give more text, or lower min_count."
            )
        return groups

    def _entry(self, text: ParsedText, group: Group) -> dict[str, Any]:
        head, variants = group.head, group.variants[:SHOWN]
        lines = [_concordance_line(text, row) for row in _examples(text, head, self.examples)]
        return {
            "expression": written(text, head),
            "count": len(head.places),
            "score": group.score,
            "fillers": [_fillers(text, head, gap) for gap in head.gaps],
            "variants": {written(text, variant): len(variant.places) for variant in variants},
            "examples": [" ".join(line["words"]) for line in lines],
            "concordance": lines,
        }


def written(text: ParsedText, expression: Expression) -> str:
    """With its gaps, and each word in the case that it has most often there."""
    places = sample(expression.places)
    words = []
    for number, column in enumerate(places.T):
        # A capital that only starts a sentence says nothing about the word.
        inside = column[column != text.starts.numpy()[text.sentence.numpy()[column]]]
        spellings = text.spelt(text.tokens[torch.from_numpy(inside if len(inside) else column)])
        words += [Counter(spellings).most_common(1)[0][0], *[GAP] * (number in expression.gaps)]
    return " ".join(words)


def _one_for_each_filler(expression: Expression, gap: int) -> tuple[np.ndarray, np.ndarray]:
    """The first occurrence of each, and its count: the commonest first, and then the shortest."""
    kinds, first, counts = np.unique(expression.fillers(gap), return_index=True, return_counts=True)
    first, counts = first[kinds != 0], counts[kinds != 0]
    order = np.lexsort((first, np.diff(expression.places)[first, gap], -counts))
    return first[order], counts[order]


def _fillers(text: ParsedText, expression: Expression, gap: int) -> dict[str, int]:
    rows, counts = (values[:SHOWN] for values in _one_for_each_filler(expression, gap))
    ends = expression.places[rows, gap : gap + 2].tolist()
    shown = text.words if text.has_lemmas else text.tokens
    spelt = (" ".join(text.spelt(shown[left + 1 : right])) for left, right in ends)
    return dict(zip(spelt, counts.tolist(), strict=True))


def _examples(text: ParsedText, expression: Expression, count: int) -> list[list[int]]:
    """Occurrences in sentences of an easy length: one for each filler, the commonest first."""
    places = expression.places
    lengths = text.lengths.numpy()[text.sentence.numpy()[places[:, 0]]]
    places = places[np.argsort(abs(lengths - EASY_LENGTH), kind="stable")]
    if expression.gaps:
        rows, _ = _one_for_each_filler(replace(expression, places=places), expression.gaps[0])
        places = np.concatenate([places[rows], np.delete(places, rows, axis=0)])
    return places[:count].tolist()


def _concordance_line(text: ParsedText, places: list[int]) -> dict[str, Any]:
    sentence = int(text.sentence[places[0]])
    start = int(text.starts[sentence])
    own = slice(start, start + int(text.lengths[sentence]))
    return {
        "line": int(text.lines[sentence]),
        "words": text.spelt(text.words[own]),
        "heads": text.heads[own].tolist(),
        "marked": [place - start + 1 for place in places],
    }
