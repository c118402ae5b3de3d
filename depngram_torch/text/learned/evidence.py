"""What the raw text and the trees say about stretches of text, as counts."""

import math
from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import regex

from depngram_torch.text.tokenizers import UNSPACED_SCRIPTS, WORD_OR_MARK, plain_typography

UNSPACED_RUN = regex.compile(rf"[[{UNSPACED_SCRIPTS}]&&[\p{{L}}\p{{M}}]]+", regex.VERSION1)
LETTERS = r"\p{L}\p{M}\p{N}\u200c\u200d\xad"
# A run of letters, with the character on either side.
RUN = regex.compile(rf"(?<=(^|[^{LETTERS}]))([{LETTERS}]+)(?=(.?))")
LONGEST_NGRAM, LONGEST_RUN = 4, 30  # characters
MOST_COUNTS = 100_000  # of each kind; they are stored with the model
MOST_UNSPACED = 1_000_000  # characters whose N-grams are counted


@dataclass
class Evidence:
    """All keys are folded."""

    words: Counter[str] = field(default_factory=Counter)  # of the trees
    affixes: Counter[str] = field(default_factory=Counter)  # such as -que: the words that lost each
    # Of the raw text: runs of letters, alone and with a mark beside them; character N-grams of
    # scripts without spaces; and the pairs of neighbouring words that are needed.
    counts: Counter[str] = field(default_factory=Counter)
    # How many characters precede an N-gram, and how many follow it: its accessor variety.
    left_variety: Counter[str] = field(default_factory=Counter)
    right_variety: Counter[str] = field(default_factory=Counter)

    def add_text(self, lines: Iterable[str], second_words: Container[str] | None) -> None:
        """Pairs are counted if their second word is one of these; with None, all are."""
        chunks: Counter[str] = Counter()
        counts: Counter[str] = Counter()
        for line in map(fold, lines):
            chunks.update(line.split())
            if second_words is None or second_words:
                pairs = pairwise(WORD_OR_MARK.findall(line))
                counts.update(
                    f"{a} {b}" for a, b in pairs if second_words is None or b in second_words
                )
        unspaced: list[str] = []
        for chunk, times in chunks.items():
            unspaced += UNSPACED_RUN.findall(chunk)
            for left, run, right in RUN.findall(chunk):
                if len(run) <= LONGEST_RUN and not UNSPACED_RUN.search(run):
                    counts.update(dict.fromkeys([run, left + run, run + right], times))
        self.counts = Counter(dict(counts.most_common(MOST_COUNTS)))
        self._add_ngrams(unspaced)

    def _add_ngrams(self, runs: list[str]) -> None:
        """Those that occur twice. Each edge of a run counts as a neighbour of its own."""
        text = f" {' '.join(runs)[:MOST_UNSPACED]} "
        for size in range(1, LONGEST_NGRAM + 1):
            longer = Counter(text[n : n + size + 1] for n in range(len(text) - size))
            counts, left, right = (Counter[str]() for _ in range(3))
            for ngram, times in longer.items():
                counts[ngram[:-1]] += times
                right[ngram[:-1]] += times if ngram[-1] == " " else 1
                left[ngram[1:]] += times if ngram[0] == " " else 1
            for ngram, times in counts.most_common(MOST_COUNTS // LONGEST_NGRAM):
                if times > 1 and " " not in ngram:
                    self.counts[ngram] = times
                    self.left_variety[ngram], self.right_variety[ngram] = left[ngram], right[ngram]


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
