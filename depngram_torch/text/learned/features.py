"""The features of the places where a word may end. Stored tokenizers depend on their spelling.

A *chunk* is the text between two spaces, and a *gap* the place between two of its characters.
"""

import re
import unicodedata
from collections.abc import Iterator
from functools import cache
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
PRIOR = 2.0  # the log odds that a mark is cut off, before any tree is seen
REACH = 24  # characters; the features of a gap look no further


class Gap(NamedTuple):
    position: int
    prior: float
    features: list[str]
    sides: list[str]  # the features that tell whether a cut here is inside a multiword token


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


def gaps_of(chunk: str, after: str, evidence: Evidence) -> Iterator[Gap]:
    """Those where a word may end. `after` is the kind of the next chunk's first character.

    Two letters of a script with spaces are parted only at one of the trees' affixes.
    """
    text, kinds = fold(chunk), "".join(map(kind_of, chunk))
    # Each position's run of letters; a mark is a run of its own.
    starts: list[int] = []
    ends: list[int] = []
    start = 0
    for is_letter, group in groupby(kinds, lambda kind: kind in SPACED):
        size = len(list(group))
        starts += [start] * size if is_letter else range(start, start + size)
        ends += [start + size] * size if is_letter else range(start + 1, start + size + 1)
        start += size
    rules = None
    for gap in range(1, len(chunk)):
        if INSEPARABLE.match(chunk[gap]) or chunk[gap - 1] == "\u200d":
            continue
        pair = kinds[gap - 1 : gap + 1]
        left, right = text[max(starts[gap - 1], gap - REACH) : gap], text[gap : ends[gap]][:REACH]
        sides = [f"M{pair.lower()}", f"Ml {left}", f"Mr {right}", f"Ml{pair[1]} {left[-1]}"]
        sides += [f"Mw {left} {right}", f"Mr{pair[0].lower()} {right[0]}"]
        if pair[0] in UNSPACED or pair[1] in UNSPACED:
            yield Gap(
                gap, 0 if pair.isalpha() else PRIOR, _unspaced(text, kinds, gap, evidence), sides
            )
        elif starts[gap] < gap and ("0" not in pair or pair == "00"):
            features = [
                feature
                for affix, stem in ((f"-{right}", left), (f"{left}-", right))
                if evidence.affixes[affix] > 0
                for feature in _affix(affix, stem, left + right, kinds[starts[gap]], evidence)
            ]
            if f"-{right}" in evidence.affixes or f"{left}-" in evidence.affixes:
                yield Gap(gap, -PRIOR / 2, features + [f"W {left} {right}"] * 2, sides)
        else:
            rules = rules or [_ends(pattern, chunk) for pattern in (WORD_OR_MARK, TREEBANK_TOKEN)]
            cuts = [gap in own for own in rules]
            features = _beside_mark(text, kinds, gap, left, right, after, evidence)
            is_cut = cuts[0] and (cuts[1] or text[gap] != "." or after == "")
            yield Gap(
                gap,
                PRIOR if is_cut and cuts[1] else 0 if any(cuts) else -PRIOR,
                [f"rules {cuts}", *features],
                sides,
            )


def _ends(pattern: re.Pattern[str], chunk: str) -> set[int]:
    plain = "".join("a" if kind_of(c) == "a" and not c.isalpha() else c for c in chunk)
    return {match.end() for match in pattern.finditer(plain)}


def _beside_mark(
    text: str, kinds: str, gap: int, left: str, right: str, after: str, evidence: Evidence
) -> list[str]:
    words, counts = evidence.words, evidence.counts
    padded = f"^^{kinds[max(gap - 2, 0) : gap + 2]}$$"
    around = padded[min(gap, 2) :][:4]  # two kinds on either side
    plain = around.lower()
    before, rest = (
        shape_of(own) for own in (kinds[max(gap - REACH, 0) : gap], kinds[gap : gap + REACH])
    )
    is_last = not after and not any(kind in SPACED for kind in kinds[gap : gap + REACH])
    near = f"{plain[1:3]} {is_last}"
    features = [
        f"k {near}",
        f"k3l {plain[:3]} {is_last}",
        f"k3r {plain[1:]} {is_last}",
        f"k4 {around} {is_last}",
        f"shape {before[-4:]} {rest[:4]} {after}",
        f"l {left} {plain[2]} {is_last}",
        f"r {plain[1]} {right}",
        f"lr {left} {right} {is_last}",
        f"lr2 {left} {right} {is_last}",
    ]
    if plain[1] in SPACED:  # a run of letters, then a mark
        together, alone = counts[left + right], max(counts[left] - counts[left + right], 0)
        beyond = regex.match(f".[{LETTERS}]*", text[gap : gap + REACH])
        whole = left + (beyond[0] if beyond else right)
        features += [
            f"len {near} {min(len(left), 5)} {before[-1:]}",
            f"raw> {near} {ratio(together, alone)}",
            f"known> {near} {words[left] > 0} {words[left + right] > 0} {words[whole] > 0}",
            f"last> {near} {left[-1]}",
            f"next> {near} {whole[len(left) :]}",
            f"whole> {whole} {is_last}",
        ]
    elif plain[2] in SPACED:  # a mark, then a run of letters
        together, alone = counts[left + right], max(counts[right] - counts[left + right], 0)
        beyond = regex.search(f"[{LETTERS}]*.$", text[max(gap - REACH, 0) : gap])
        head = beyond[0] if beyond else left
        features += [
            f"len< {near} {min(len(head), 5)}",
            f"raw< {near} {ratio(together, alone)}",
            f"known< {near} {[words[x] > 0 for x in (right, left + right, head, head + right)]}",
            f"prev< {head}",
            f"whole< {head}{right}",
        ]
    return features


def _affix(affix: str, stem: str, whole: str, case: str, evidence: Evidence) -> list[str]:
    """For a cut between letters, such as Latin's before -que."""
    counts, words = evidence.counts, evidence.words
    side = "suffix" if affix[0] == "-" else "prefix"
    inner, outer = (stem[::-1], stem) if side == "suffix" else (stem, stem[::-1])
    shared = [
        "",
        f"seen {magnitude(evidence.affixes[affix])}",
        f"raw {ratio(counts[stem], counts[whole])}",
        f"stem {magnitude(counts[stem])}",
        f"whole {magnitude(counts[whole])}",
        f"known {words[stem] > 0} {words[whole] > 0}",
        f"len {min(len(stem), 6)}",
    ]
    own = [f"in {inner[:size]}" for size in (1, 2, 3)] + [
        f"out {outer[:size]}" for size in (1, 2, 3)
    ]
    own += [f"case {case}"]
    return [f"{side} {x}" for x in shared] + [f"{affix} {x}" for x in shared + own]


def _unspaced(text: str, kinds: str, gap: int, evidence: Evidence) -> list[str]:
    words, counts = evidence.words, evidence.counts
    start = max(gap - LONGEST_NGRAM, 0)
    left, right = (
        text[start:gap].rjust(LONGEST_NGRAM),
        text[gap : gap + LONGEST_NGRAM].ljust(LONGEST_NGRAM),
    )
    a, b, c, d = left[-2], left[-1], right[0], right[1]
    around = kinds[max(gap - 2, 0) : gap].rjust(2) + kinds[gap : gap + 2].ljust(2)
    features = [f"U {around[1:3]}", f"U4 {around}", f"a{a}", f"b{b}", f"c{c}", f"d{d}"]
    features += [
        f"ab{a}{b}",
        f"bc{b}{c}",
        f"cd{c}{d}",
        f"b=c{b == c}",
        f"bk{b}{around[2]}",
        f"kc{around[1]}{c}",
    ]
    if around[1] not in UNSPACED or around[2] not in UNSPACED:
        return features
    pair = counts[b + c]
    features += [
        f"Ub {ratio(8 * pair, counts[b])} {magnitude(pair)}",
        f"Uc {ratio(8 * pair, counts[c])} {magnitude(pair)}",
        f"Uab {ratio(pair, counts[a + b])}",
        f"Ucd {ratio(pair, counts[c + d])}",
    ]
    for size in (2, 3, 4):
        features += [
            f"Ul{size} {magnitude(evidence.right_variety[left[-size:]])}",
            f"Ur{size} {magnitude(evidence.left_variety[right[:size]])}",
        ]
    sides = evidence.left_variety, evidence.right_variety
    for name, ngram in (("ab", a + b), ("bc", b + c), ("cd", c + d)):
        features.append(f"Uv{name} {magnitude(min(side[ngram] for side in sides))}")
    spans = [(i, j) for i in range(1, LONGEST_NGRAM) for j in range(1, LONGEST_NGRAM - i + 1)]
    for name, lexicon in (("w", words),):
        ending = max((n for n in range(1, 5) if lexicon[left[-n:]]), default=0)
        starting = max((n for n in range(1, 5) if lexicon[right[:n]]), default=0)
        across = max((i + j for i, j in spans if lexicon[left[-i:] + right[:j]]), default=0)
        features += [f"U{name}l {ending}", f"U{name}r {starting}", f"U{name}x {across}"]
        features += [f"U{name} {min(ending, 2)} {min(starting, 2)} {min(across, 3)}"]
        features += [f"U{name}b {magnitude(lexicon[b])}", f"U{name}c {magnitude(lexicon[c])}"]
    return features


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


def contraction_features(forms: list[str], place: int) -> list[str]:
    """For a token that is only sometimes several words, such as French des."""
    own, before, after = (
        fold(forms[n]) if 0 <= n < len(forms) else "" for n in (place, place - 1, place + 1)
    )
    contexts = [
        "",
        f"<{before}",
        f"<{before[-1:]}",
        f"<{before[-2:]}",
        f"<{before[-3:]}",
        f">{after}",
    ]
    contexts += [f"n{min(len(before), 5)}", f"k{shape_of(before)}"]
    return [f"C {own} {context}" for context in contexts]
