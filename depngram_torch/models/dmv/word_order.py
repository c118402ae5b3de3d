"""Where a language puts its verbs in their clauses, and its nouns in their phrases.

The two are judged apart: Persian has its verbs last and its nouns first, and Chinese has its verbs
in the middle and its nouns last. The side of the adpositions foretells the nouns' (Greenberg 1963).
"""

import math
from dataclasses import dataclass
from typing import Literal

Position = Literal["first", "middle", "last"]
DEGREES: dict[Position, float] = {"first": -1.0, "middle": 0.0, "last": 1.0}
ENOUGH_WORDS = 20_000  # to learn trees from


def position_of(degree: float) -> Position:
    return min(DEGREES, key=lambda position: abs(DEGREES[position] - degree))


@dataclass(frozen=True)
class OrderCues:
    """What a text shows of its word order. Its methods give degrees from -1, first, to 1, last."""

    verb_ratio: float  # how many times as often a verb is the last content word as the first
    finality: float  # how surely the last content word's class ends a sentence; 0 is chance
    lean: float  # the function words' mean
    opening: float  # the share of the words that are function words and open a phrase
    closing: float  # and that close one
    # From -1 to 1: of a phrase's two content words, the first is likelier to be a phrase alone.
    first_stands_alone: float
    words: int  # in the text

    def verbs(self) -> float:
        signs = [_ramp(math.log2(self.verb_ratio), 1.5, 2), _ramp(self.finality, 0.4, 0.55)]
        if self.verb_ratio > 1.5:  # then postpositions will do, or a less marked last word
            signs += [_ramp(self.lean, 0.75, 1.5), _ramp(self.finality, 0.25, 0.4)]
        if self.words < ENOUGH_WORDS:
            # The verbs may not have been found. Most languages without prepositions have them last,
            # and for the others that guess costs little.
            prepositions = _ramp(self.opening - self.closing, 0.05, 0.1)
            signs.append((1 - prepositions) * _ramp(self.finality, 0.12, 0.22))
        return max(signs)

    def nouns(self, verbs: float) -> float:
        """They go with the verbs, but for verbs last in a text that is full of prepositions."""
        if verbs < 0:
            return verbs
        prepositions = _ramp(self.opening - self.closing, 0.1, 0.16)
        postpositions = _ramp(self.closing / (self.opening + self.closing + 0.01), 0.25, 0.4)
        postpositions *= 1 - _ramp(self.first_stands_alone, 0.5, 0.7)  # or they are articles
        return verbs * (1 - 2 * prepositions) + (1 - verbs) * postpositions

    def verbs_in_doubt(self) -> bool:
        return 0 < self.verbs() < 1 or (self.verbs() == 0 and self.verb_ratio > 2.5)

    def nouns_in_doubt(self, verbs: float) -> bool:
        """The cue is halfway; or neither the verbs nor enough prepositions speak for a side."""
        no_sign = verbs == 0 and self.opening - self.closing < 0.1
        return no_sign or 0.1 < abs(self.nouns(verbs)) < 0.9


def _ramp(value: float, low: float, high: float) -> float:
    """0 up to `low`, and 1 from `high`."""
    return min(max((value - low) / (high - low), 0.0), 1.0)
