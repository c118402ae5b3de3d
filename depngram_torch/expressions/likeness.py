"""How alike two expressions are, by the spelling of their words and by their contexts.

An expression's *frame* is what is left when one of its words is taken out.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache

import numpy as np
from rapidfuzz.distance import Indel, Prefix

from depngram_torch.expressions.contexts import Contexts, cosine
from depngram_torch.expressions.expression import Expression

# Of one expression's information, the share that a near-copy has too: with two words, or more.
SHARED_BY_TWO, SHARED_BY_MORE = 0.72, 0.66
SAME_STEM = 0.05  # the least cosine of the contexts of two forms of one word
# If their endings do not show it, that cosine and the likeness of their spelling must add up to
# this: in a frame of two words or more, beside a content word, or beside a function word alone.
IN_A_FRAME, BESIDE_CONTENT, BESIDE_FUNCTION = 0.55, 0.75, 0.97
# `in_frame`, from which two expressions are near-copies. Without a gap, the context of the
# expression says little that the context of the word has not.
TURNS_WITH_GAP, TURNS_WITHOUT = 0.48, 0.65
LONGEST_ENDING = 4  # characters
PRODUCTIVE = 0.15  # of the stems of the rarer ending, which take the other too


def frames(expression: Expression) -> Iterator[tuple]:
    types = expression.types
    return ((*types[:n], None, *types[n + 1 :], *expression.gaps) for n in range(len(types)))


class Likeness:
    def __init__(self, contexts: Contexts) -> None:
        self.contexts = contexts
        self._information = np.log(len(contexts.types) / contexts.counts.clip(min=1)).tolist()
        self._is_function_word = contexts.is_function_word.tolist()
        self._stems = defaultdict[str, set[str]](set)  # of each ending
        for word in np.flatnonzero(contexts.counts > 1).tolist():
            name = contexts.names[word]
            for cut in range(max(len(name) - LONGEST_ENDING, 0), len(name) + 1):
                self._stems[name[cut:]].add(name[:cut])
        self._alternate = cache(self._alternate_endings)

    def is_near_copy(self, first: Expression, second: Expression) -> bool:
        return (
            self._is_within(first, second)
            or self._is_within(second, first)
            or self.in_frame(first, second) >= (TURNS_WITH_GAP if first.gaps else TURNS_WITHOUT)
        )

    def in_frame(self, first: Expression, second: Expression) -> float:
        """From 0 to 1, how freely their words take turns in one frame, as "two" and "three" do.

        That is the geometric mean of two cosines: of the words' contexts and of the expressions'.
        """
        if len(first.types) != len(second.types) or first.gaps != second.gaps:
            return 0
        pairs = [(x, y) for x, y in zip(first.types, second.types, strict=True) if x != y]
        if len(pairs) != 1:
            return 0
        if first.types[-1] == second.types[-1] and first.ends_in_particle:
            return 0  # a particle makes another word of each verb
        words = self.contexts.similarity(*pairs[0], ignored=first.types, in_order=True)
        return math.sqrt(words * cosine(first.vector, second.vector))

    def _is_within(self, inner: Expression, outer: Expression) -> bool:
        """Whether two or more of its words are in `outer`, and carry most of its information."""
        own, places = inner.types, self._places(inner.types, outer.types)
        matched = [word for word, place in zip(own, places, strict=True) if place is not None]
        if len(matched) < 2:
            return False
        is_function_word = self._is_function_word.__getitem__
        found = [place for place in places if place is not None]
        if not inner.gaps and found != sorted(found) and any(map(is_function_word, matched)):
            return False  # "of course" is not in "the course of"
        lacks_no_content = all(
            place is not None or is_function_word(word)
            for word, place in zip(own, places, strict=True)
        )
        if lacks_no_content and not all(map(is_function_word, own)):
            determiners = sum(map(self.contexts.is_determiner, matched))
            return len(matched) == len(own) or len(matched) - determiners > 1
        shared, whole = (sum(self._information[word] for word in x) for x in (matched, own))
        return shared / whole >= (SHARED_BY_TWO if len(matched) == 2 else SHARED_BY_MORE)

    def _places(self, own: list[int], others: list[int]) -> list[int | None]:
        """Where each word stands among `others`, in some form."""
        free = dict(enumerate(others))

        def taken(places: Iterator[int]) -> int | None:
            if (place := next(places, None)) is not None:
                del free[place]
            return place

        places = [taken(n for n in free if free[n] == word) for word in own]
        shared = [word for word, place in zip(own, places, strict=True) if place is not None]
        is_only = len(shared) == len(own) - 1
        for number, word in enumerate(own) if shared or len(own) == 2 else ():
            if places[number] is None:
                forms = (n for n in free if self._are_forms(word, free[n], shared, is_only))
                places[number] = taken(forms)
        return places

    def _are_forms(self, first: int, second: int, shared: list[int], is_only: bool) -> bool:
        """Whether two words are forms of one, where their expressions have `shared` words.

        The spelling needs less support if theirs `is_only` difference.
        """
        if self._is_function_word[first] and self._is_function_word[second]:
            return False  # their contexts are all much alike
        one, other = self.contexts.names[first], self.contexts.names[second]
        stem, is_framed = Prefix.similarity(one, other), is_only and len(shared) > 1
        if stem >= min(3, len(one), len(other)) and self._alternate(one[stem:], other[stem:]):
            return is_framed or self.contexts.similarity(first, second) >= SAME_STEM
        if not _are_spelt_alike(one, other):
            return False
        spelling = Indel.normalized_similarity(one, other)
        if all(self._is_function_word[word] for word in shared):
            needed = max(BESIDE_FUNCTION - spelling, SAME_STEM)
        elif is_framed:
            needed = IN_A_FRAME - spelling
        else:
            needed = max(BESIDE_CONTENT - spelling, SAME_STEM)
        return self.contexts.similarity(first, second, ignored=shared) >= needed

    def _alternate_endings(self, ending: str, other: str) -> bool:
        """Whether many of the text's stems take both, as with "e" and "ing"."""
        stems, others = self._stems[ending], self._stems[other]
        return len(stems & others) >= max(3, PRODUCTIVE * min(len(stems), len(others)))


def _are_spelt_alike(one: str, other: str) -> bool:
    """As "took" and "take" are, or "lösen" and "gelöst", but not "account" and "action"."""
    similarity = Indel.normalized_similarity(one, other)
    if one[:3] in other[1:6] or other[:3] in one[1:6]:  # one of them has a prefix
        return similarity >= 0.5
    differs_little = Indel.distance(one, other) <= LONGEST_ENDING
    return one[0] == other[0] and similarity >= (0.5 if differs_little else 0.7)
