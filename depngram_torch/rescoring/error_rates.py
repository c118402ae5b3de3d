"""Word and character errors, and whether two systems really differ in them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from rapidfuzz.distance import Levenshtein

from depngram_torch.text.tokenizers import CJK

Unit = Literal["word", "char"]

SPACE_BY_CJK = re.compile(f"(?<=[{CJK}]) | (?=[{CJK}])")


def split_units(text: str, unit: Unit) -> Sequence[str]:
    """What errors are counted over. A space is a character, except in Chinese or Japanese."""
    words = unicodedata.normalize("NFC", text).split()
    return words if unit == "word" else SPACE_BY_CJK.sub("", " ".join(words))


def count_errors(reference: str, hypotheses: Sequence[str], unit: Unit) -> list[int]:
    """The substitutions, insertions and deletions in each hypothesis."""
    truth = split_units(reference, unit)
    return [Levenshtein.distance(truth, split_units(text, unit)) for text in hypotheses]


def p_value(differences: Sequence[int]) -> float:
    """The exact two-sided paired permutation test, on each utterance's difference in errors.

    If the systems were alike, each difference would be as likely with the other sign. This is
    the chance of a total at least as far from 0 as the one seen.
    """
    chances = np.ones(1)  # of each sum of the differences that come out positive
    for size in sorted(abs(difference) for difference in differences if difference):
        chances = (np.pad(chances, (0, size)) + np.pad(chances, (size, 0))) / 2
    totals = 2 * np.arange(len(chances)) - (len(chances) - 1)
    return min(1.0, float(chances[np.abs(totals) >= abs(sum(differences))].sum()))


@dataclass
class ErrorCounts:
    """The errors of the choices from N-best lists, beside the first choices' and the oracle's."""

    unit: Unit
    length: int = 0
    baseline: int = 0
    oracle: int = 0
    differences: list[int] = field(default_factory=list)  # the choice's less the first choice's

    def add(self, reference: str, errors: Sequence[int], first: int, chosen: int) -> None:
        self.length += len(split_units(reference, self.unit))
        self.baseline += errors[first]
        self.oracle += min(errors)
        self.differences.append(errors[chosen] - errors[first])

    def report(self) -> dict[str, Any]:
        """Without references, the rates and the p-value are None."""
        errors = {
            "error_rate": self.baseline + sum(self.differences),
            "baseline_error_rate": self.baseline,
            "oracle_error_rate": self.oracle,
        }
        return {
            **{key: count / self.length if self.length else None for key, count in errors.items()},
            "p_value": p_value(self.differences) if self.differences else None,
            "unit": self.unit,
            "references": len(self.differences),
            "reference_length": self.length,
        }
