"""One expression with its occurrences: its gaps, its true edges, and its score."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from depngram_torch.expressions.contexts import OUTSIDE, Contexts, Vector, commonest, sample
from depngram_torch.expressions.pieces import MOST_GAPS, MULTIPLIER, SPAN

GAP_SHARE = 0.2  # of the occurrences, from which two words are written with a gap between them
FILLERS = 4  # different ones, without which a gap that is mostly empty is an accident
# Shares of the occurrences from which another word belongs to the expression. The second is for a
# common word or one in a gap, where "his" may have a majority and still take turns with "her".
MOSTLY, NEARLY_ALWAYS = 0.55, 0.75
ALWAYS = 0.9  # and the share of two words that take turns
LONGEST = 7  # words; what must grow longer to be whole is boilerplate
RECURRING = 0.25  # of the occurrences, from which a word near the expression is a fixed one
FREE_WORDS, PER_FIXED_WORD = 4.5, 0.7  # each fixed word past the first figure costs this factor
SECOND_GAP = 0.7  # and so does a second gap
SCATTERED = 0.55  # reduced frequency over count; for random places it is 0.63, give or take
IN_ONE_BURST = 0.5  # the factor that this costs
ACROSS_A_MARK = 0.7  # the factor for a gap that always holds a mark, and so joins two clauses
LOOSE_START = 0.6  # and for a first word that the gap parts from its own phrase
OF_ONE_KIND = 0.25  # the cosine of two words' contexts, past which they cost as much as it rises
CLOSING = 0.25  # of a particle's occurrences, which no word follows


@dataclass(eq=False)
class Expression:
    contexts: Contexts
    places: np.ndarray  # [occurrences, words]: positions, in at most one row for each sentence
    strength: float  # of the piece that it grew from

    @cached_property
    def types(self) -> list[int]:
        return self.contexts.types[self.places[0]].tolist()

    @cached_property
    def gaps(self) -> list[int]:
        """The words, from 0, that a gap follows."""
        return np.flatnonzero(self.apart.any(0)).tolist()

    @cached_property
    def apart(self) -> np.ndarray:
        """[occurrences, words - 1]: whether each word stands apart from the next."""
        return self.places[:, 1:] - self.places[:, :-1] > 1

    @cached_property
    def score(self) -> float:
        """At most `strength` · ln count. A gap counts by the entropy of its fillers."""
        weight = math.log(len(self.places))
        if self.gaps:
            entropy = max(_entropy(self.fillers(gap, words_only=True)) for gap in self.gaps)
            weight = gap_weight(weight, entropy, len(self.gaps)) * self.cohesion
        weight *= self.dispersion * PER_FIXED_WORD ** max(self.fixed_words - FREE_WORDS, 0)
        return self.strength * weight

    @property
    def cohesion(self) -> float:
        """Under 1 if the words around a gap meet by grammar or by topic.

        Such are "it … difficult to", "sagte , … sei" and "men … women".
        """
        contexts, (first, *others) = self.contexts, self.types
        places = sample(self.places)
        between = places[:, :1] + np.arange(1, SPAN)
        is_mark = contexts.is_mark[contexts.at(between, places[:, :1])] & (between < places[:, -1:])
        cohesion = ACROSS_A_MARK ** is_mark.any(1).mean()
        if 0 in self.gaps and contexts.is_function_word[first]:
            takes_a_noun = contexts.is_preposition(first) or contexts.is_determiner(first)
            cohesion *= 1 if takes_a_noun else LOOSE_START
        if len(others) == 1 and first != others[0]:
            similarity = contexts.similarity(first, others[0], self.types, in_order=True)
            cohesion *= 1 - max(similarity - OF_ONE_KIND, 0)
        return float(cohesion)

    @cached_property
    def ends_in_particle(self) -> bool:
        """Whether a gap comes before its last word, which often ends a clause."""
        last = sample(self.places)[:, -1]
        return bool(
            len(self.types) - 2 in self.gaps
            and np.mean(self.contexts.words_at(last + 1, last) < 0) >= CLOSING
        )

    @cached_property
    def vector(self) -> Vector:
        """The types just outside each of its stretches, with the square roots of their counts."""
        places = sample(self.places)
        beside = [places[:, 0] - 1, places[:, -1] + 1]
        beside += [places[:, gap + side] + 1 - 2 * side for gap in self.gaps for side in (0, 1)]
        near = np.stack(beside, 1)
        keyed = self.contexts.at(near, places[:, :1]) * len(beside) + np.arange(len(beside))
        is_own = (near[:, :, None] == places[:, None]).any(2)
        keys, counts = np.unique(keyed[~is_own], return_counts=True)
        return keys, np.sqrt(counts)

    @property
    def dispersion(self) -> float:
        """Under 1 if it keeps to one part of the text, as a name or one speaker's habit does.

        From the average reduced frequency (Savický & Hlaváčová 2002), which counts a burst once.
        """
        starts, size = self.places[:, 0], len(self.contexts.types)
        distances = np.diff(starts, append=starts[0] + size)
        reduced = np.minimum(distances * len(starts) / size, 1).sum()
        return float(np.clip(np.log(reduced / SCATTERED) / np.log(len(starts)), IN_ONE_BURST, 1))

    @cached_property
    def fixed_words(self) -> float:
        """Its own words, and how many more that recur near it a sentence has beyond chance."""
        contexts = self.contexts
        _, found = _surroundings(contexts, sample(self.places))
        found.sort()
        words, counts = np.unique(found[np.diff(found, prepend=OUTSIDE) > 0], return_counts=True)
        shares, chance = (
            counts / len(found),
            -np.expm1(-contexts.counts[words] / contexts.sentences),
        )
        recurring = (shares >= RECURRING) & (counts > 2)
        return len(self.types) + float((shares - chance)[recurring].clip(min=0).sum())

    def fillers(self, gap: int, words_only: bool = False) -> np.ndarray:
        """[occurrences]: a hash of what each has in the gap; 0 for nothing.

        With `words_only`, all marks and numbers are alike.
        """
        types_at = self.contexts.words_at if words_only else self.contexts.at
        left, right = self.places[:, gap, None], self.places[:, gap + 1, None]
        between = left + np.arange(1, int((right - left).max()))
        types = np.where(between < right, types_at(between, left).astype(np.int64) + 2, 0)
        return types @ np.full(between.shape[1], MULTIPLIER, np.int64).cumprod()


def gap_weight(log_count: Any, entropy: Any, gaps: Any) -> Any:
    """What takes the place of ln count where there are gaps; for numbers or tensors."""
    return (log_count + 2 * entropy) / 3 * SECOND_GAP ** (gaps - 1)


def whole_expression(
    contexts: Contexts, places: np.ndarray, strength: float, min_count: int, tried: set[int]
) -> Expression | None:
    """A piece with each word taken in that it foretells; None if it is a fragment all the same.

    Many pieces grow into one expression, so `tried` collects the steps that need no second look.
    """
    sentences = contexts.sentence[places[:, 0]]
    order = np.lexsort((places[:, -1] - places[:, 0], sentences))
    places = places[order[np.diff(sentences[order], prepend=-1) > 0]]
    while True:
        expression = _as_written(Expression(contexts, places, strength))
        step = hash((places.shape[1], expression.places.tobytes()))
        if len(expression.places) < min_count or step in tried:
            return None
        tried.add(step)
        if (added := _foretold(expression)) is None:
            break
        if len(expression.types) == LONGEST:
            return None
        places = np.sort(np.column_stack([expression.places, added])[added >= 0])
    if len(expression.gaps) > MOST_GAPS or _is_cut_short(expression):
        return None
    return None if expression.fixed_words > LONGEST else expression


def _is_cut_short(expression: Expression) -> bool:
    """Such as "thank you for your", "a … deal" and "we … agree"."""
    contexts, types = expression.contexts, expression.types
    leaning = [contexts.is_function_word[word] and contexts.leans_right(word) for word in types]
    return contexts.is_determiner(types[-1]) or leaning.count(False) < 2


def _as_written(expression: Expression) -> Expression:
    """With only the occurrences whose words stand apart at real gaps, if anywhere."""
    wanted = np.ones(len(expression.places), bool)
    for gap, apart in enumerate(expression.apart.T):
        share = np.count_nonzero(apart) / len(apart)
        # A gap that is mostly filled, and always alike, is left for `_foretold` to close.
        if share < GAP_SHARE or (
            share < MOSTLY and len(np.unique(expression.fillers(gap))) <= FILLERS
        ):
            wanted &= ~apart
    return expression if wanted.all() else replace(expression, places=expression.places[wanted])


def _foretold(expression: Expression) -> np.ndarray | None:
    """[occurrences]: where a word that belongs to the expression stands; negative for nowhere."""
    added = _neighbour(expression)
    return _companion(expression) if added is None else added


def _neighbour(expression: Expression) -> np.ndarray | None:
    """`_foretold`, for a word right beside one of the expression's own."""
    contexts, places = expression.contexts, expression.places
    for gap in expression.gaps:
        left, right = places[:, gap], places[:, gap + 1]
        for beside, is_first in ((left + 1, True), (right - 1, False)):
            # A mark may be part of an expression if it is all that a gap holds.
            found = np.where(
                right - left == 2, contexts.at(beside, left), contexts.words_at(beside, left)
            )
            found[right - left == 1] = OUTSIDE
            word, count = commonest(found)
            # The first word in a gap is a preposition or the like, unless it is a determiner.
            is_bound = count and is_first and not contexts.is_determiner(word)
            if count >= (MOSTLY if is_bound else NEARLY_ALWAYS) * len(places):
                return np.where(found == word, beside, OUTSIDE)
    for column, step in ((0, -1), (-1, 1)):
        beside = places[:, column] + step
        found = contexts.words_at(beside, places[:, 0])
        word, count = commonest(found)
        if count and _extends(contexts, step, word, found):
            return np.where(found == word, beside, OUTSIDE)
    return None


def _extends(contexts: Contexts, step: int, word: int, found: np.ndarray) -> bool:
    """Whether `word`, the commonest `found` one `step` past an expression, belongs to it."""
    share = np.mean(found == word)
    if not contexts.is_common[word]:
        return bool(share >= MOSTLY)
    if contexts.is_determiner(word):
        return bool(step < 0 and share >= NEARLY_ALWAYS)
    # One of two may always stand there, as "as" or "so" does before "far as … concerned".
    other, count = commonest(found[found != word])
    takes_turns = count > 1 and not contexts.leans_right(word) and not contexts.leans_right(other)
    return bool(share >= NEARLY_ALWAYS or (takes_turns and share + count / len(found) >= ALWAYS))


def _companion(expression: Expression) -> np.ndarray | None:
    """`_foretold`, for a word anywhere in a gap, or an uncommon one anywhere before or after."""
    contexts = expression.contexts

    def keyed(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near, found = _surroundings(contexts, places)
        regions = sum(near > column[:, None] for column in places.T)
        keys = found.astype(np.int64) * (LONGEST + 1) + regions
        in_gap = (regions > 0) & (regions < places.shape[1])
        return near, np.where((found >= 0) & (in_gap | ~contexts.is_common[found]), keys, OUTSIDE)

    keys = keyed(sample(expression.places))[1]
    key, _ = commonest(keys)
    word = key // (LONGEST + 1)
    if key < 0 or (keys == key).any(1).mean() < (
        NEARLY_ALWAYS if contexts.is_common[word] else MOSTLY
    ):
        return None
    near, keys = keyed(expression.places)
    return np.where(keys == key, near, OUTSIDE).max(1)


def _surroundings(contexts: Contexts, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[occurrences, 2 · SPAN]: the positions around each, and the other words that stand there."""
    near = (places[:, :1] + places[:, -1:]) // 2 + np.arange(-SPAN, SPAN)
    found = contexts.words_at(near, places[:, :1])
    for column in places.T:
        found[near == column[:, None]] = OUTSIDE
    return near, found


def _entropy(values: np.ndarray) -> float:
    shares = np.unique(values, return_counts=True)[1] / len(values)
    return float(-shares @ np.log(shares))
