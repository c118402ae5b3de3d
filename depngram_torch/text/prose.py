"""Sentences from prose as it is typed: a paragraph a line, or wrapped at a margin."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise

from depngram_torch.io.files import Unreadable
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence_ends import QUOTES
from depngram_torch.text.tokenizers import CJK

NARROWEST, WIDEST = 30, 140  # characters; the margins at which text is taken to be wrapped
FULL_SHARE = 0.75  # of the margin, which typists and proportional fonts do not keep to exactly
LONGEST_PARAGRAPH = 2000  # lines

FINISHED = re.compile(rf"[.!?…。！？।؟][{QUOTES})\]」』]*$")
NEW_SPEAKER = re.compile(r"[.!?…—-][\"”’'»]\n[\"“‘'«]")
BROKEN_WORD = re.compile(r"(\w+)-\n(\w+)")
NO_SPACE = re.compile(rf"\xad\n|(?<=\w-)\n(?=\w)|(?<=[{CJK}])\n(?=[{CJK}])")
WORD = re.compile(r"\w+")

Line = tuple[int, str]  # its number, and its text


def numbered_sentences(lines: Iterable[str], preprocessing: Preprocessing) -> Iterator[Line]:
    """The sentences of plain text, each with the number of its first line."""
    if preprocessing.split_sentences:
        return split_sentences(lines, preprocessing)
    return enumerate(lines, 1)


def split_sentences(lines: Iterable[str], preprocessing: Preprocessing) -> Iterator[Line]:
    """Each sentence, with the number of the line on which it starts.

    >>> lines = ["Mr. Li came in. He sat down by the fire and", "slept."]
    >>> list(split_sentences(lines, Preprocessing()))
    [(1, 'Mr. Li came in.'), (1, 'He sat down by the fire and slept.')]
    """
    seen: set[str] = set()
    for paragraph in _paragraphs(lines, preprocessing):
        if isinstance(paragraph[0][1], Unreadable):
            yield paragraph[0]
            continue
        numbers, texts = zip(*paragraph, strict=True)
        seen.update(WORD.findall(" ".join(texts).lower()))
        pieces = _unwrap_lines(texts, seen)
        line_ends, text = list(accumulate(map(len, pieces))), "".join(pieces)
        for start, end in pairwise([0, *preprocessing.sentence_starts(text), len(text)]):
            if sentence := text[start:end].strip():
                yield numbers[bisect_right(line_ends, start)], sentence


def _paragraphs(lines: Iterable[str], preprocessing: Preprocessing) -> Iterator[list[Line]]:
    paragraph: list[Line] = []
    for number, raw in enumerate(lines, 1):
        if isinstance(raw, Unreadable):
            yield from filter(None, (paragraph, [(number, raw)]))
            paragraph = []
        elif line := raw.strip():
            if paragraph and not _continues(paragraph, number, line, preprocessing):
                yield paragraph
                paragraph = []
            paragraph.append((number, line))
    if paragraph:
        yield paragraph


def _continues(paragraph: list[Line], number: int, line: str, preprocessing: Preprocessing) -> bool:
    """Whether the paragraph's last line was ended by the margin, and not by its writer."""
    last_number, last = paragraph[-1]
    step = number - last_number  # 2 across a blank line
    if step > 2 or len(paragraph) >= LONGEST_PARAGRAPH:
        return False
    if preprocessing.starts_in_mid_sentence(line, paragraph[0][1]) and not FINISHED.search(
        last[-9:]
    ):
        return True
    margin = max(NARROWEST, len(line), *(len(text) for _, text in paragraph[-3:]))
    next_word = line.split(maxsplit=1)[0][:NARROWEST]
    if margin > WIDEST or len(f"{last} {next_word}") < FULL_SHARE * margin:
        return False
    if NEW_SPEAKER.search(f"{last[-2:]}\n{line[0]}"):
        return False
    # A blank line ends a paragraph, unless the passage is double-spaced.
    double_spaced = last_number - paragraph[-2][0] == 2 if paragraph[1:] else last.endswith(",")
    return step == 1 or double_spaced


def _unwrap_lines(lines: tuple[str, ...], known: set[str]) -> list[str]:
    """Each line with what joins it to the next. A hyphen goes if the word is `known` without it."""
    pieces = []
    for line, following in pairwise(lines):
        seam = f"{line[-NARROWEST:]}\n{following[:NARROWEST]}"
        if (word := BROKEN_WORD.search(seam)) and (word[1] + word[2]).lower() in known:
            pieces.append(line[:-1])
        else:
            pieces.append(line.removesuffix("\xad") if NO_SPACE.search(seam) else f"{line} ")
    return [*pieces, lines[-1]]
