"""Near-copies, such as "play a … role" and "plays an important role", under one expression."""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from depngram_torch.expressions.contexts import Contexts
from depngram_torch.expressions.expression import Expression
from depngram_torch.expressions.likeness import Likeness, frames

RIVAL = 0.67  # of a group's best score, from which a commoner member may stand for it
COMMONER = 3  # times the best member's count, from which a part of it may
COMPARED = 3  # of a group's members, any of which a newcomer may be a near-copy of


@dataclass
class Group:
    members: list[Expression]  # best first
    score: float

    @cached_property
    def head(self) -> Expression:
        """The commonest of the members that score nearly as well as the best, and are as whole."""
        best = self.members[0]
        rivals = (
            member
            for member in self.members
            if member.score >= RIVAL * best.score
            and len(member.gaps) <= len(best.gaps)
            and not (
                set(member.types) < set(best.types)
                and len(member.places) < COMMONER * len(best.places)
            )
        )
        return max(rivals, key=lambda member: len(member.places) * member.score**0.5)

    @property
    def variants(self) -> list[Expression]:
        """The other members, but for those that only add function words to the head."""
        own, is_function_word = set(self.head.types), self.head.contexts.is_function_word
        return [
            member
            for member in self.members
            if member is not self.head
            and not (own < set(member.types) and is_function_word[[*{*member.types} - own]].all())
        ]


def best_groups(contexts: Contexts, ranked: Iterable[Expression], top: int) -> list[Group]:
    """The best `top` groups of expressions that come best first."""
    grouping = _Grouping(contexts)
    best: list[float] = []  # a heap of the `top` highest scores
    for expression in ranked:
        if len(best) == top and expression.score < RIVAL * best[0]:
            break
        if group := grouping.add(expression):
            (heapq.heappush if len(best) < top else heapq.heappushpop)(best, group.score)
    return sorted(grouping.groups, key=lambda group: -group.score)[:top]


class _Grouping:
    def __init__(self, contexts: Contexts) -> None:
        self.names = contexts.names
        self.likeness = Likeness(contexts)
        self.groups: list[Group] = []
        self._seen: set[tuple[int, ...]] = set()
        self._with_start = defaultdict[str, set[int]](set)  # the groups with a word that starts so
        self._with_frame = defaultdict[tuple, list[Expression]](list)

    def add(self, expression: Expression) -> Group | None:
        """Returns the group that the expression starts, unless it joins one."""
        if tuple(expression.types) in self._seen:
            return None
        self._seen.add(tuple(expression.types))
        starts = {self.names[word][:3] for word in expression.types}
        for number in sorted(set().union(*(self._with_start[start] for start in starts))):
            members = self.groups[number].members
            if any(self.likeness.is_near_copy(other, expression) for other in members[:COMPARED]):
                members.append(expression)
                return None
        group = Group([expression], expression.score * self._novelty(expression))
        for start in starts:
            self._with_start[start].add(len(self.groups))
        for frame in frames(expression):
            self._with_frame[frame].append(expression)
        self.groups.append(group)
        return group

    def _novelty(self, expression: Expression) -> float:
        """Under 1 beside a better and commoner one of its frame, as "greater … than" is."""
        count = len(expression.places)
        overlaps = (
            self.likeness.in_frame(other, expression) * (1 - count / len(other.places))
            for frame in frames(expression)
            for other in self._with_frame[frame]
            if len(other.places) > count
        )
        return 1 - max(overlaps, default=0)
