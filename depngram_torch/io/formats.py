"""Telling plain text from tables, JSON, counts and subtitles, which must not be read as it."""

import json
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from depngram_torch.errors import UserError
from depngram_torch.io import conll
from depngram_torch.io.files import NotText
from depngram_torch.io.tables import DELIMITERS, could_be_header, line_cells, read_rows

logger = logging.getLogger(__name__)

Format = Literal["text", "csv", "tsv", "jsonl", "kaldi"]

OPENING_LINES = 40  # which tell the format
LONGEST_TITLE = 10  # lines above a table's header
MOST = 0.8  # of the rows
LISTED_FIELDS = 30

TABLE_NAME = re.compile(r"\.(csv|tsv|tab)(\.(gz|bz2|xz))?$", re.IGNORECASE)
USUAL_COLUMN = re.compile(
    r"(.*[_ .])?(id|text|sent|sentence|word|token|item|cond|condition|region|zone|stimulus|label|"
    r"content|title|utterance|transcript|transcription|url|count|freq|frequency|good|bad|"
    r"grammatical|ungrammatical|source|target|src|tgt|premise|hypothesis)s?([_ .].*|\d+)?",
    re.IGNORECASE,
)
NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?")
UTTERANCE_ID = re.compile(r"(?=.*\d)(?=.*[A-Za-z_-])\w[\w.-]+\w", re.ASCII)
JSON_START = re.compile(
    r'\s*(?:\[\s*)?\{\s*"(?:[^"\\\n]|\\.)*"\s*:\s*(?:["\[{\d-]|true|false|null)'
)
JSON_STRINGS = re.compile(r'\s*\[\s*"(?:[^"\\\n]|\\.)*"\s*(?:,\s*["\d-]|\]\s*$)')  # a list of them
THOUSANDS = re.compile(r"(?<=\d),(?=\d{3}\b)")
TAG = re.compile(r"[A-Z][A-Z$_-]*|[^\w\s]+")
SUBTITLES = {
    "WebVTT": re.compile(r"\AWEBVTT\b"),
    "SubRip (SRT)": re.compile(r"^\s*[\d:]+:\d\d[,.]\d+ *--> *[\d:]+:\d\d[,.]\d+", re.MULTILINE),
    "SubStation Alpha": re.compile(r"\A\[Script Info\]|^Dialogue: *\w+,\d:\d\d:", re.MULTILINE),
    "SubViewer": re.compile(r"^\d+:\d\d:\d\d\.\d+,\d+:\d\d:\d\d\.\d+$", re.MULTILINE),
    "MicroDVD": re.compile(r"\A\{\d+\}\{\d+\}"),
    "TTML": re.compile(r"\A(?:<\?xml[^>]*>\s*)?<tt\s[^>]*xmlns"),
    "SAMI": re.compile(r"\A<SAMI>", re.IGNORECASE),
    "LRC": re.compile(r"^(?:\[\d\d:\d\d\.\d+\].*\n){2}", re.MULTILINE),
}
ARPA_START = re.compile(r"^\\data\\\s+ngram +1 *=", re.MULTILINE)
COUNT_LAST = re.compile(r"(?P<words>\S.*?)(?P<gap>[ \t]+)(?P<count>\d{1,18})\s*")
COUNT_FIRST = re.compile(r"(?P<gap> *)(?P<count>\d{1,18})[ \t](?P<words>\S.*)")  # from `uniq -c`


@dataclass(frozen=True)
class Layout:
    """Where a file has its text, as the keys `field` and `input_format` say."""

    field: str | None = None
    format: Format | None = None  # None: the content tells
    section: str = ""  # "data." in training, for messages

    def __post_init__(self) -> None:
        field, kind = f"{self.section}field", f"{self.section}input_format={self.format}"
        if self.format == "text" and self.field is not None:
            raise UserError(f"Plain text has no fields; leave out {field} or {kind}.")
        if self.format in ("csv", "tsv", "jsonl") and self.field is None:
            raise UserError(f"{kind} needs the name of the text's field; add {field}=NAME.")

    @property
    def text_field(self) -> str | None:
        """None for plain text and CoNLL."""
        return "text" if self.format == "kaldi" and self.field is None else self.field


def only_text(lines: Iterator[str], name: str, section: str, live: bool = False) -> Iterator[str]:
    """Passes plain text through, and raises `NotText` if the lines are plainly something else.

    The opening lines are held back until they are checked, unless the text is `live`, as a pipe's.
    """
    try:
        yield from conll.refusing_rows(_checked(lines, name, section, live), name, live=True)
    except NotText as error:
        remedy = f"To read it as plain text all the same, add {section}input_format=text."
        raise NotText(f"{error} {remedy}") from None


def _checked(lines: Iterator[str], name: str, section: str, live: bool) -> Iterator[str]:
    opening: list[str] = []
    given = 0
    try:
        for line in lines:
            opening.append(line)
            if len(opening) == OPENING_LINES:
                break
            if live and len(opening) == 1 and JSON_START.match(line) and json_object(line):
                break
            if live:
                given += 1
                yield line
    except UserError:  # the lines before a fault are not lost with it
        _check(opening, name, section)
        yield from opening[given:]
        raise
    _check(opening, name, section)
    yield from opening[given:]
    yield from lines


def _check(opening: list[str], name: str, section: str) -> None:
    filled = [line for line in opening if line.strip()]
    start = "\n".join(line[:1000] for line in filled)
    choose = f"add {section}field=NAME for the one with the text."
    if keys := json_keys(filled):
        raise NotText(f"{name} is JSON Lines, with the fields {listed(keys)}; {choose}")
    if is_other_json(filled):
        raise NotText(not_json_lines(name, section))
    for kind, pattern in SUBTITLES.items():
        if pattern.search(start):
            raise NotText(f"{name} holds subtitles in {kind} format; give their text alone.")
    if ARPA_START.search(start):
        raise NotText(f"{name} is an ARPA file, which is a model and not text.")
    if header := table_header(opening, name):
        raise NotText(f"{name} is a table, with the fields {listed(header)}; {choose}")
    list(conll.refusing_rows(iter(opening), name))
    if _are_counts(filled):
        raise NotText(
            f"{name} looks like N-gram counts, with a number for each line's words; "
            "give the text that was counted."
        )
    if found := headless_table(filled, name):
        cells = line_cells(filled[0], found)
        fields = listed(f"{number} ({cell[:20]!r})" for number, cell in enumerate(cells, 1))
        raise NotText(
            f"{name} is a table with no header, whose fields are {fields}; "
            f"add {section}field=NUMBER for the one with the text."
        )
    if len(filled) > 1 and has_utterance_ids(filled):
        ids = ", ".join(line.split()[0] for line in filled[:3])
        logger.warning(
            f"The lines of {name} start with ids ({ids}), as in Kaldi's text, and these are read "
            f"as words. To leave them out, add {section}input_format=kaldi."
        )


def listed(names: Iterable[str]) -> str:
    shown = [name[:40] for name in names if name]
    return ", ".join(shown[:LISTED_FIELDS] + ["..."] * (len(shown) > LISTED_FIELDS))


def is_other_json(filled: Sequence[str]) -> bool:
    """Whether these lines start a JSON list, or an object of several lines."""
    start = "\n".join(line[:1000] for line in filled)
    if not (JSON_START.match(start) or JSON_STRINGS.match(start)):
        return False
    try:
        _, end = json.JSONDecoder(strict=False).raw_decode(first := filled[0].strip())
    except (ValueError, RecursionError):
        return first[-1] in '[]{},"'
    return first[end:].lstrip()[:1] in ("", ",", "{", "[")  # and not prose about that value


def not_json_lines(name: str, section: str) -> str:
    return (
        f"{name} is JSON, but not JSON Lines; write one whole object on each line, as "
        f"`jq -c '.[]'` does for a list, and name the text's key with {section}field=."
    )


def json_object(line: str) -> dict[str, object] | None:
    try:
        value = json.loads(line, strict=False)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def json_keys(lines: Sequence[str]) -> list[str]:
    """The keys of these lines, if at least half of them are JSON objects."""
    objects = [found for line in lines if JSON_START.match(line) and (found := json_object(line))]
    keys = dict.fromkeys(key for found in objects for key in found)
    return list(keys) if 2 * len(objects) >= len(lines) else []


def has_utterance_ids(lines: Sequence[str]) -> bool:
    ids = [line.split(maxsplit=1)[0] for line in lines]
    different = len(set(ids)) == len(ids)
    worded = any(len(line.split(maxsplit=1)) > 1 for line in lines)
    numbered = all(re.match(r"\d+\t", line) for line in lines)
    return different and worded and (numbered or all(map(UTTERANCE_ID.fullmatch, ids)))


def table_header(opening: Sequence[str], name: str) -> list[str] | None:
    """The names of the columns, if these lines are plainly a table with a header."""
    filled = [line for line in opening if line.strip()]
    named_so = bool(TABLE_NAME.search(name))
    for top, line in enumerate(filled[: LONGEST_TITLE + 1]):
        for delimiter in DELIMITERS:
            header = line_cells(line, delimiter)
            if delimiter not in line or not could_be_header(header):
                continue
            usual = sum(bool(USUAL_COLUMN.fullmatch(cell)) for cell in header)
            columns = _columns(filled[top + 1 :], delimiter, len(header))
            # Most of the lines must be the table's, and a header alone needs the file's name.
            if not columns or len(filled) - top <= (top if named_so else 2 * top - 4):
                if named_so and usual and delimiter != " " and top == len(filled) - 1:
                    return header
                continue
            numeric = any(map(_is_numeric, columns))
            if delimiter == " " or f"{delimiter} " in line or f" {delimiter}" in line:
                # As in prose, so there must be more to show for it.
                short = not any(" " in cell for cell in header)
                plainly = short and usual and (numeric or (named_so and delimiter != " "))
                if delimiter == " ":
                    enough_rows = 2 if 2 * sum(map(_is_numeric, columns)) >= len(header) else 5
                    plainly = plainly and usual > 1 and len(columns[0]) >= enough_rows
            else:
                codes = all(cell.isascii() and " " not in cell for cell in header)
                phrases = any(all(" " in cell.strip() for cell in column) for column in columns)
                labels = any(all(" " not in cell for cell in column) for column in columns)
                by_shape = codes and phrases and labels and len(columns[0]) > 1
                plainly = named_so or numeric or by_shape or 2 * usual >= len(header)
            if plainly:
                return header
    if named_so and filled and USUAL_COLUMN.fullmatch(only := filled[0].strip('" ')):
        return None if " " in only else [only]
    return None


def headless_table(filled: Sequence[str], name: str) -> str | None:
    """The delimiter, if these lines are plainly a table even without a header."""
    for delimiter in DELIMITERS:
        lines = [line.strip() for line in filled]
        widths = Counter(len(line_cells(line, delimiter)) for line in lines)
        [(width, _)] = widths.most_common(1) or [(0, 0)]
        columns = _columns(lines, delimiter, width) if width > 1 else []
        if not columns or len(columns[0]) < 2:
            continue
        rows, numeric = len(columns[0]), list(map(_is_numeric, columns))
        if all(numeric):
            continue
        ids = any(all(map(UTTERANCE_ID.fullmatch, column)) for column in columns)
        if delimiter == "\t":
            words = not any(" " in cell for column in columns for cell in column)
            # Numbered lines of prose get the warning about ids instead.
            numbered = width == 2 and not numeric[1] and not words and not TABLE_NAME.search(name)
            plainly = not numbered and (any(numeric) or ids or (words and rows > 3))
        elif delimiter == " ":
            plainly = rows > 4 and _has_a_word_on_each_row(columns, numeric, ids)
        else:
            # In prose a space follows the mark, unless it is inside a number.
            prose = any(all(re.match(r" |\d+ ", cell) for cell in column) for column in columns)
            prose = prose or not any(delimiter in THOUSANDS.sub("", line) for line in lines)
            coded = (any(numeric) or ids) and rows > 2
            plainly = not prose and (bool(TABLE_NAME.search(name)) or coded)
        if plainly:
            return delimiter
    return None


def _has_a_word_on_each_row(columns: list[tuple[str, ...]], numeric: list[bool], ids: bool) -> bool:
    """Whether one column has words, and the others only numbers, tags or ids."""
    worded = [
        column
        for column, is_numeric in zip(columns, numeric, strict=True)
        if not is_numeric and not all(map(TAG.fullmatch, column))
    ]
    if ids and sum(numeric) > 1:  # as in a recogniser's CTM file
        worded = [column for column in worded if not all(map(UTTERANCE_ID.fullmatch, column))]
    # A word and a mark, as in "yes .", make a sentence.
    coded = any(numeric) or any(c not in worded and any(map(str.isupper, c)) for c in columns[1:])
    return coded and len(worded) == 1 and len(set(worded[0])) > len(worded[0]) / 2


def _columns(lines: Sequence[str], delimiter: str, width: int) -> list[tuple[str, ...]]:
    """The columns of the rows in `lines`, if most of them have `width` cells."""
    rows = [row.cells for row in read_rows(enumerate(lines), delimiter, width)]
    if len(lines) > OPENING_LINES / 2 and [] in rows:  # the opening may end inside a long cell
        rows = rows[: rows.index([])] or rows
    whole = [row for row in rows if len(row) == width]
    enough = len(whole) >= MOST * len(rows) or len(whole) == len(rows) - 1 > 1
    return list(zip(*whole, strict=True)) if enough else []


def _is_numeric(column: Sequence[str]) -> bool:
    cells = [cell.strip() for cell in column if cell.strip() not in ("", "NA")]
    return 2 * len(cells) > len(column) and all(map(NUMBER.fullmatch, cells))


def _are_counts(lines: Sequence[str]) -> bool:
    """Whether each line is some words and their count, and not, say, a numbered chapter."""
    for pattern in (COUNT_LAST, COUNT_FIRST):
        matches = [match for line in lines if (match := pattern.fullmatch(line[:1000]))]
        if len(matches) < max(len(lines), 2):
            continue
        ngrams, counts = [m["words"] for m in matches], [int(m["count"]) for m in matches]
        rising = all(earlier < later for earlier, later in pairwise(counts))
        short = all(len(ngram.split()) < 10 and "\t" not in ngram for ngram in ngrams)
        worded = not all(NUMBER.fullmatch(word) for ngram in ngrams for word in ngram.split())
        if rising or not short or not worded or len(set(ngrams)) < len(ngrams):
            continue
        aligned = all(match["gap"] not in ("", " ") for match in matches)
        ordered = counts == sorted(counts, reverse=True) or ngrams == sorted(ngrams)
        if aligned or (len(lines) > 3 and ordered and len(set(counts)) > 1) or len(lines) > 19:
            return True
    return False
