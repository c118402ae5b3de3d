"""What the raw text and the trees say about stretches of text, as counts."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import regex

from depngram_torch.text.tokenizers import CJK, plain_typography

UNSPACED = rf"{CJK}\p{{Thai}}\p{{Lao}}\p{{Khmer}}\p{{Myanmar}}\p{{Tibetan}}"  # scripts
UNSPACED_RUN = regex.compile(rf"[[{UNSPACED}]&&[\p{{L}}\p{{M}}]]+", regex.VERSION1)
LETTERS = r"\p{L}\p{M}\p{N}\u200c\u200d\xad"
# A run of letters, with the character on either side.
RUN = regex.compile(rf"(?<=(^|[^{LETTERS}]))([{LETTERS}]+)(?=(.?))")
LONGEST_NGRAM, LONGEST_RUN = 4, 30  # characters
MOST_COUNTS = 100_000  # of each kind; they are stored with the model


@dataclass
class Evidence:
    """All keys are folded."""

    words: Counter[str] = field(default_factory=Counter)  # of the trees
    affixes: Counter[str] = field(default_factory=Counter)  # such as -que: the words that lost each
    # Of the raw text: runs of letters, alone and with a mark beside them; character N-grams of
    # scripts without spaces; and pairs of neighbouring chunks, if words have spaces in them.
    counts: Counter[str] = field(default_factory=Counter)
    # How many characters precede an N-gram, and how many follow it (Feng et al. 2004).
    left_variety: Counter[str] = field(default_factory=Counter)
    right_variety: Counter[str] = field(default_factory=Counter)

    def add_text(self, lines: Iterable[str], with_pairs: bool) -> None:
        chunks: Counter[str] = Counter()
        counts: Counter[str] = Counter()
        for line in lines:
            own = fold(line).split()
            chunks.update(own)
            counts.update(map(" ".join, pairwise(own)) if with_pairs else ())
        before: dict[str, set[str | int]] = defaultdict(set)
        after: dict[str, set[str | int]] = defaultdict(set)
        for chunk, times in chunks.items():
            for left, run, right in RUN.findall(chunk):
                if len(run) <= LONGEST_RUN and not UNSPACED_RUN.search(run):
                    for key in dict.fromkeys([run, left + run, run + right]):
                        counts[key] += times
            for run in UNSPACED_RUN.findall(chunk):
                for start in range(len(run)):
                    for end in range(start + 1, min(start + LONGEST_NGRAM, len(run)) + 1):
                        counts[ngram := run[start:end]] += times
                        # Each edge of a run counts as a neighbour of its own.
                        before[ngram].add(run[start - 1] if start else len(before[ngram]))
                        after[ngram].add(run[end : end + 1] or len(after[ngram]))
        repeated = Counter({key: n for key, n in counts.items() if n > 1 or key not in before})
        self.counts = commonest(repeated)
        self.left_variety, self.right_variety = (
            Counter({key: len(own[key]) for key in self.counts if key in own})
            for own in (before, after)
        )


def commonest(counts: Counter[str]) -> Counter[str]:
    return Counter(dict(counts.most_common(MOST_COUNTS)))


def fold(text: str) -> str:
    """In lower case and with plain marks, character for character."""
    folded = plain_typography(text.lower())
    if len(folded) == len(text):
        return folded
    return "".join(plain_typography(character.lower())[0] for character in text)


def magnitude(count: float) -> int:
    """0, 1, 2 or 3, 4 to 7, and so on."""
    return min(int(count).bit_length(), 7)


def ratio(count: int, other: int) -> int:
    """log2 of the smoothed ratio, rounded."""
    return max(-5, min(5, round(math.log2((count + 0.5) / (other + 0.5)))))
