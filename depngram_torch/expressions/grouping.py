"""Near-copies, such as "play a … role" and "plays an important role", under one expression."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
from rapidfuzz.distance import Indel, Prefix

from depngram_torch.expressions.contexts import Contexts
from depngram_torch.expressions.expression import Expression

RIVAL = 0.75  # of a group's best score, from which a commoner member may stand for it
COMPARED = 3  # of a group's members, any of which a newcomer may be a near-copy of
# Of one expression's information, the share that a near-copy has too: with two words, or more.
SHARED_BY_TWO, SHARED_BY_MORE = 0.72, 0.66
# The cosine of their contexts from which two words are forms of one, if they have the same stem, or
# only a like spelling; and from which any two take turns, as "two" and "three" do.
SAME_STEM, LIKE_SPELLING, TAKING_TURNS = 0.05, 0.33, 0.6
LONGEST_ENDING = 4  # characters
PRODUCTIVE = 0.15  # of the stems of the rarer ending, which take the other too


@dataclass
class Group:
    members: list[Expression]  # best first

    @property
    def score(self) -> float:
        return self.members[0].score

    @property
    def head(self) -> Expression:
        """The commonest of the members that score nearly as well as the best."""
        rivals = (member for member in self.members if member.score >= RIVAL * self.score)
        return max(rivals, key=lambda member: len(member.places) * member.score)


def best_groups(contexts: Contexts, ranked: Iterable[Expression], top: int) -> list[Group]:
    """The first `top` groups of expressions that come best first."""
    likeness, groups = _Likeness(contexts), list[Group]()
    with_start = defaultdict[str, set[int]](set)  # for the start of a word, the groups that have it
    for expression in ranked:
        if len(groups) == top and expression.score < RIVAL * groups[-1].score:
            break
        starts = {contexts.names[word][:3] for word in expression.types}
        for number in sorted(set().union(*(with_start[start] for start in starts))):
            members = groups[number].members
            if any(likeness.is_near_copy(m.types, expression.types) for m in members[:COMPARED]):
                if all(expression.types != member.types for member in members):
                    members.append(expression)
                break
        else:
            if len(groups) < top:
                for start in starts:
                    with_start[start].add(len(groups))
                groups.append(Group([expression]))
    return groups


class _Likeness:
    def __init__(self, contexts: Contexts) -> None:
        self.contexts = contexts
        self._information = np.log(len(contexts.types) / contexts.counts.clip(min=1)).tolist()
        self._words = [contexts.names[word] for word in np.flatnonzero(contexts.counts > 1)]
        self._are_alike = cache(self._alike)
        self._stems = cache(self._stems_before)

    def is_near_copy(self, first: list[int], second: list[int]) -> bool:
        """Whether two or more words match, and those carry most of either one's information."""
        return self._is_within(first, second) or self._is_within(second, first)

    def _is_within(self, own: list[int], others: list[int]) -> bool:
        free, missing = list(others), []
        for word in own:
            if word in free:
                free.remove(word)
            else:
                missing.append(word)
        if len(missing) == len(own) > 2:
            return False
        unmatched = []
        framed = len(missing) == 1 and len(own) > 2
        for word in missing:
            alike = (other for other in free if self._are_alike(*sorted([word, other]), framed))
            if (match := next(alike, None)) is None:
                unmatched.append(word)
            else:
                free.remove(match)
        matched = len(own) - len(unmatched)
        is_function_word = self.contexts.is_function_word
        if is_function_word[unmatched].all() and (~is_function_word[own]).sum() > 1:
            return True
        lost, whole = (sum(self._information[word] for word in x) for x in (unmatched, own))
        return matched > 1 and 1 - lost / whole >= (
            SHARED_BY_TWO if matched == 2 else SHARED_BY_MORE
        )

    def _alike(self, first: int, second: int, framed: bool) -> bool:
        """If two words are `framed` by the same others, their spelling needs less support."""
        contexts = self.contexts
        one, other = contexts.names[first], contexts.names[second]
        if contexts.is_function_word[[first, second]].all():  # their contexts are all much alike
            return False
        stem = Prefix.similarity(one, other)
        if stem >= min(3, len(one), len(other)) and self._alternate(one[stem:], other[stem:]):
            needed = 0 if framed else SAME_STEM
        elif _are_spelt_alike(one, other):
            needed = SAME_STEM if framed and stem else LIKE_SPELLING
        else:
            needed = TAKING_TURNS
        return contexts.similarity(first, second) >= needed

    def _alternate(self, ending: str, other: str) -> bool:
        """Whether many of the text's stems take both endings, as with "e" and "ing"."""
        if max(len(ending), len(other)) > LONGEST_ENDING:
            return False
        stems, others = self._stems(ending), self._stems(other)
        return len(stems & others) >= max(3, PRODUCTIVE * min(len(stems), len(others)))

    def _stems_before(self, ending: str) -> set[str]:
        return {name.removesuffix(ending) for name in self._words if name.endswith(ending)}


def _are_spelt_alike(one: str, other: str) -> bool:
    """As "took" and "take" are, or "lösen" and "gelöst"."""
    similarity = Indel.normalized_similarity(one, other)
    if len(one) == len(other) and one[0] == other[0]:
        return similarity >= 0.5
    is_prefixed = one[:3] in other[1:6] or other[:3] in one[1:6]
    return similarity > (0.5 if is_prefixed else 0.6)
