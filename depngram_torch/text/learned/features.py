"""The features of the places where a word may end. Stored tokenizers depend on their spelling.

A *chunk* is the text between two spaces, and a *gap* the place between two of its characters.
A *run* is a stretch of letters and digits, or of one mark.
"""

import unicodedata
from collections.abc import Iterator
from functools import cache, cached_property
from itertools import groupby
from typing import NamedTuple

import regex

from depngram_torch.text.learned.evidence import (
    LETTERS,
    LONGEST_NGRAM,
    UNSPACED_RUN,
    Evidence,
    fold,
    magnitude,
    ratio,
)
from depngram_torch.text.tokenizers import TREEBANK_TOKEN, WORD_OR_MARK

LETTER = regex.compile(f"[{LETTERS}]")
INSEPARABLE = regex.compile(r"[\p{M}\u200c\u200d\u2060\xad\p{Emoji_Modifier}]")
SPACED, UNSPACED = "aA0", "HKU"  # kinds of letter: see `kind_of`
PRIOR = 2.0  # the log odds of a cut that the rule-based tokenizers make, before any tree is seen
REACH = 24  # characters; the features of a gap look no further


class Gap(NamedTuple):
    position: int
    prior: float  # the log odds of a cut, to which the weights of the features are added
    features: list[str]


@cache
def kind_of(character: str) -> str:
    """a, A or 0; H for Han, K for katakana and U for other scripts without spaces; or the mark."""
    if character.isdigit():
        return "0"
    if UNSPACED_RUN.match(character):
        return {"CJK": "H", "KAT": "K"}.get(unicodedata.name(character, "")[:3], "U")
    if LETTER.match(character):
        return "A" if character.isupper() else "a"
    return fold(character)


def shape_of(text: str) -> str:
    """Such as `Aa-a.`"""
    return "".join(kind for kind, _ in groupby(map(kind_of, text)))


class Chunk:
    """`after` is the kind of the next chunk: see `tokenizer.next_kind`."""

    def __init__(self, typed: str, after: str, evidence: Evidence) -> None:
        self.typed, self.after, self.evidence = typed, after, evidence
        self.text, self.kinds = fold(typed), "".join(map(kind_of, typed))
        self.runs: list[range] = []  # for each character, its own
        for _, group in groupby(self.kinds, lambda kind: kind in SPACED or kind):
            run = range(len(self.runs), len(self.runs) + len(list(group)))
            self.runs += [run] * len(run)

    def gaps(self) -> Iterator[Gap]:
        """Those where a word may end. Letters with spaces are parted only at a known affix."""
        affixes = self.evidence.affixes
        for gap in range(1, len(self.text)):
            pair = self.kinds[gap - 1 : gap + 1]
            if INSEPARABLE.match(self.typed[gap]) or self.typed[gap - 1] == "\u200d":
                continue
            if pair[0] in UNSPACED or pair[1] in UNSPACED:
                yield Gap(gap, 0 if pair.isalpha() else PRIOR, self._without_spaces(gap))
            elif not (pair.isalpha() or pair == "00"):
                votes = [gap in ends for ends in self._ends_by_rule]
                yield Gap(gap, PRIOR * (sum(votes) - 1), [f"rules {votes}", *self._at_mark(gap)])
            elif f"-{self._right(gap)}" in affixes or f"{self._left(gap)}-" in affixes:
                yield Gap(gap, -PRIOR / 2, self._between_letters(gap))

    def multiword_features(self, gap: int) -> list[str]:
        """Whether a cut here lies inside a multiword token, or parts two tokens."""
        left, right = self._left(gap), self._right(gap)
        before, after = self.kinds[gap - 1].lower(), self.kinds[gap].lower()
        words = [f"Ml {left}", f"Mr {right}", f"Mlr {left} {right}"]
        return [f"M {before}{after}", f"M< {left[-1]}{after}", f"M> {before}{right[0]}", *words]

    def _left(self, gap: int) -> str:
        """The run that ends at the gap, or its part up to there."""
        return self.text[max(self.runs[gap - 1].start, gap - REACH) : gap] if gap else ""

    def _right(self, gap: int) -> str:
        return (
            self.text[gap : min(self.runs[gap].stop, gap + REACH)] if gap < len(self.text) else ""
        )

    @cached_property
    def _ends_by_rule(self) -> list[set[int]]:
        """Where the `punctuation` and `treebank` tokenizers end their tokens."""
        pairs = zip(self.typed, self.kinds, strict=True)
        plain = "".join("a" if kind == "a" and not own.isalpha() else own for own, kind in pairs)
        return [
            {m.end() for m in rules.finditer(plain)} for rules in (WORD_OR_MARK, TREEBANK_TOKEN)
        ]

    def _at_mark(self, gap: int) -> list[str]:
        """Also between a letter and a digit."""
        left, right = self._left(gap), self._right(gap)
        before, rest = self.kinds[max(gap - REACH, 0) : gap], self.kinds[gap : gap + REACH]
        around = before[-2:].rjust(2, "^") + rest[:2].ljust(2, "$")
        plain = around.lower()
        is_last = not self.after and not any(kind in SPACED for kind in rest)
        near = f"{plain[1:3]} {plain[2] == plain[3] != 'a'} {is_last}"
        features = [
            f"k {near}",
            f"k3l {plain[:3]} {near}",
            f"k3r {plain[1:]} {is_last}",
            f"k4 {around} {is_last}",
            f"shape {shape_of(before)[-4:]} {shape_of(rest)[:4]} {self.after}",
            f"l {left} {near}",
            f"r {plain[1]} {right}",
            *[f"lr {left} {right} {is_last}"] * 2,  # twice, so that one example teaches it
        ]
        if plain[1] in SPACED and plain[2] not in SPACED:
            features += self._around_mark(left, right, self._right(gap + len(right)), f">{near}")
        elif plain[2] in SPACED and plain[1] not in SPACED:
            features += self._around_mark(self._left(gap - len(left)), left, right, f"<{near}")
        return features

    def _around_mark(self, head: str, mark: str, tail: str, side: str) -> list[str]:
        """Of a mark and the letters on either side, such as l'ami, seen from one of its gaps."""
        words, counts = self.evidence.words, self.evidence.counts
        head, tail = (own if LETTER.match(own) else "" for own in (head, tail))
        parts = (head, head + mark, tail, mark + tail, head + mark + tail)
        known = [words[part] > 0 for part in parts]
        # How often the raw text has each side with the mark, against without it.
        with_head = ratio(counts[parts[1]], max(counts[head] - counts[parts[1]], 0))
        with_tail = ratio(counts[parts[3]], max(counts[tail] - counts[parts[3]], 0))
        features = [f"len {side} {min(len(head), 5)}", f"end {side} {head[-1:]}"]
        features += [f"raw {side} {with_head}", f"known {side} {known[:2]}"] if head else []
        features += [f"raw' {side} {with_tail}", f"known' {side} {known[2:4]}"] if tail else []
        features += [f"head {side} {head}", f"tail {side} {tail}", f"whole {side} {parts[4]}"]
        if head and tail:  # shared by the mark's two gaps, which mostly go alike
            features += [f"I {mark}", f"Ih {parts[1]}", f"It {parts[3]}", f"Iw {parts[4]}"]
            features += [f"Ik {mark} {known[4]}"]
        return features

    def _between_letters(self, gap: int) -> list[str]:
        """For a cut such as Latin's before -que."""
        left, right = self._left(gap), self._right(gap)
        counts, words, whole = self.evidence.counts, self.evidence.words, left + right
        features = [f"W {left} {right}"] * 2
        for side, affix, stem in (("suffix", f"-{right}", left), ("prefix", f"{left}-", right)):
            if (seen := self.evidence.affixes[affix]) < 1:
                continue
            shared = [
                "",
                f"seen {magnitude(seen)}",
                f"raw {ratio(counts[stem], counts[whole])}",
                f"stem {magnitude(counts[stem])}",
                f"whole {magnitude(counts[whole])}",
                f"known {words[stem] > 0} {words[whole] > 0}",
                f"len {min(len(stem), 6)}",
            ]
            own = [f"{size} {stem[:size]} " for size in (1, 2, 3)]
            own += [f"{size} -{stem[-size:]}" for size in (1, 2, 3)]
            own += [f"case {self.kinds[gap - len(left)]}"]
            features += [f"{side} {x}" for x in shared] + [f"{affix} {x}" for x in shared + own]
        return features

    def _without_spaces(self, gap: int) -> list[str]:
        """The characters a b | c d around the gap, and how freely their N-grams occur."""
        evidence, counts = self.evidence, self.evidence.counts
        left = self.text[max(gap - LONGEST_NGRAM, 0) : gap].rjust(LONGEST_NGRAM)
        right = self.text[gap : gap + LONGEST_NGRAM].ljust(LONGEST_NGRAM)
        a, b, c, d = left[-2], left[-1], right[0], right[1]
        around = self.kinds[max(gap - 2, 0) : gap].rjust(2) + self.kinds[gap : gap + 2].ljust(2)
        features = [f"U {around[1:3]}", f"U4 {around}", f"a{a}", f"b{b}", f"c{c}", f"d{d}"]
        features += [f"ab{a}{b}", f"bc{b}{c}", f"cd{c}{d}", f"b=c{b == c}"]
        features += [f"bk{b}{around[2]}", f"kc{around[1]}{c}"]
        if around[1] not in UNSPACED or around[2] not in UNSPACED:
            return features
        pair = counts[b + c]
        features += [f"Ub {ratio(8 * pair, counts[b])} {magnitude(pair)}"]
        features += [f"Uc {ratio(8 * pair, counts[c])} {magnitude(pair)}"]
        features += [f"Uab {ratio(pair, counts[a + b])}", f"Ucd {ratio(pair, counts[c + d])}"]
        sides = evidence.left_variety, evidence.right_variety
        for size in range(2, LONGEST_NGRAM + 1):
            features += [f"Ul{size} {magnitude(sides[1][left[-size:]])}"]
            features += [f"Ur{size} {magnitude(sides[0][right[:size]])}"]
        for name, ngram in (("ab", a + b), ("bc", b + c), ("cd", c + d)):
            features += [f"Uv{name} {magnitude(min(side[ngram] for side in sides))}"]
        # The longest words of the trees that end here, start here, and lie across the gap.
        words, sizes = evidence.words, range(1, LONGEST_NGRAM + 1)
        ending = max((n for n in sizes if words[left[-n:]]), default=0)
        starting = max((n for n in sizes if words[right[:n]]), default=0)
        spans = ((i, j) for i in sizes for j in range(1, LONGEST_NGRAM - i + 1))
        across = max((i + j for i, j in spans if words[left[-i:] + right[:j]]), default=0)
        features += [f"Uwl {ending}", f"Uwr {starting}", f"Uwx {across}"]
        features += [f"Uw {min(ending, 2)} {min(starting, 2)} {min(across, 3)}"]
        return [*features, f"Uwb {magnitude(words[b])}", f"Uwc {magnitude(words[c])}"]


def space_features(left: str, right: str, evidence: Evidence) -> list[str]:
    """For two tokens that may be one word with a space in it, such as 100 000."""
    counts, words = evidence.counts, evidence.words
    shapes = f"{shape_of(left)} {shape_of(right)}"
    left, right = fold(left), fold(right)
    pair = counts[both := f"{left} {right}"]
    return [
        f"S {shapes}",
        f"Sn {shapes} {min(len(left), 4)} {min(len(right), 4)}",
        f"Sl {left}",
        f"Sr {right}",
        f"Slr {both}",
        f"Sw {words[both] > 0} {words[left] > 0} {words[right] > 0}",
        f"Sc {magnitude(pair)}",
        f"Sa {ratio(8 * pair, counts[left])} {magnitude(pair)}",
        f"Sb {ratio(8 * pair, counts[right])} {magnitude(pair)}",
    ]


def contraction_features(
    forms: list[str], place: int, words: list[str], evidence: Evidence
) -> list[str]:
    """For a token that is only sometimes the `words`, as French des is de les."""
    own, before = fold(forms[place]), fold(forms[place - 1]) if place else ""
    # Whether the raw text has the token before it more often with de or with les.
    first, last = (evidence.counts[f"{before} {word}"] for word in (words[0], words[-1]))
    contexts = ["", f"raw {ratio(first, last)}", f"raw> {(first > last) - (first < last)}"]
    contexts += [f"<{before}", *(f"-{before[-size:]}" for size in (1, 2, 3))]
    contexts += [f"len {min(len(before), 5)}", f"shape {shape_of(before)}"]
    return [f"C {own} {context}" for context in contexts]
