"""Telling plain text from tables and JSON, which must not be read as it."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from operator import attrgetter
from typing import Literal, NamedTuple

from depngram_torch.errors import UserError
from depngram_torch.io.conll import check_no_rows, is_row, row_in_text
from depngram_torch.io.files import MisreadInput, format_ending
from depngram_torch.io.tables import (
    COLUMN_NAME,
    DELIMITERS,
    OPENING_LINES,
    Row,
    could_be_header,
    count_usual_names,
    read_rows,
)

Format = Literal["text", "csv", "tsv", "jsonl", "kaldi"]

MOST = 0.8  # of the rows
LISTED_FIELDS = 30
TABLE_ENDINGS = (".csv", ".tsv", ".tab", ".xlsx", ".xlsm")
JSON_ENDINGS = (".json", ".jsonl", ".ndjson")
NUMBER = re.compile(r"[+-]?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?")
THOUSANDS = re.compile(r"(?<=\d),(?=\d{3}\b)")
UTTERANCE_ID = re.compile(r"(?=.*\d)(?=.*[A-Za-z_-])\w[\w.-]+\w", re.ASCII)
# An object's first key and value, or a list's first string.
JSON_START = re.compile(
    r'\s*(?:\[\s*)?\{\s*"(?:[^"\\\n]|\\.)*"\s*:\s*(?:["\[{\d-]|true|false|null)'
    r'|\s*\[\s*"(?:[^"\\\n]|\\.)*"\s*(?:,\s*["\d-]|\]\s*$)'
)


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


class TableShape(NamedTuple):
    delimiter: str
    first_row: Row  # below any title
    has_header: bool


def require_plain_text(lines: Iterator[str], name: str, section: str) -> Iterator[str]:
    """Passes lines through, and raises `MisreadInput` once they are plainly records or CoNLL."""
    try:
        opening = []
        for line in islice(lines, OPENING_LINES):
            opening.append(line)
            if len(opening) == 1 and json_keys(opening):  # a pipe's writer may send no more
                break
            yield line
        _check_no_records(opening, name, section)
        last_row = -1
        for number, line in enumerate(lines, len(opening) + 1):
            if line[:1].isdigit() and is_row(line):
                if last_row == number - 1:
                    raise row_in_text(name, last_row)
                last_row = number
            yield line
    except MisreadInput as error:
        remedy = f"To read it as plain text all the same, add {section}input_format=text."
        raise MisreadInput(f"{error} {remedy}") from None


def _check_no_records(opening: list[str], name: str, section: str) -> None:
    filled = [line for line in opening if line.strip()]
    choose = f"add {section}field=NAME for the one with the text."
    if keys := json_keys(filled):
        raise MisreadInput(f"{name} is JSON Lines, with the fields {join_names(keys)}; {choose}")
    check_no_other_json(filled, name, section)
    table = detect_table(opening, name)
    if table and table.has_header:
        fields = join_names(table.first_row.names)
        raise MisreadInput(f"{name} is a table, with the fields {fields}; {choose}")
    check_no_rows(opening, name)
    if table:
        cells = enumerate(table.first_row.cells, 1)
        fields = join_names(f"{number} ({cell[:20]!r})" for number, cell in cells)
        raise MisreadInput(
            f"{name} is a table with no header, whose fields are {fields}; "
            f"add {section}field=NUMBER for the one with the text."
        )
    ids = [line.split()[0] for line in filled]
    # Ordinary lines may start with "B12" and "3rd", but not with names as alike or as long as ids.
    alike = len({i[:3] for i in ids}) == 1 or all(len(re.findall(r"\d", i)) > 4 for i in ids)
    if len(ids) > 1 and alike and UTTERANCE_ID.fullmatch(ids[0]) and has_utterance_ids(filled):
        raise MisreadInput(
            f"The lines of {name} start with ids ({join_names(ids[:3])}), as in Kaldi's text; "
            f"to leave them out, add {section}input_format=kaldi."
        )


def join_names(names: Iterable[str]) -> str:
    """A list for a message, on one line."""
    shown = [" ".join(name[:40].split()) for name in names if name]
    return ", ".join(shown[:LISTED_FIELDS] + ["..."] * (len(shown) > LISTED_FIELDS))


def json_keys(lines: Sequence[str]) -> list[str]:
    """The keys of these lines, if at least half of them are JSON objects."""
    values = [_parse_json(line) for line in lines if JSON_START.match(line)]
    objects = [value for value in values if isinstance(value, dict)]
    keys = dict.fromkeys(key for found in objects for key in found)
    return list(keys) if 2 * len(objects) >= len(lines) else []


def _parse_json(line: str) -> object:
    try:
        return json.loads(line, strict=False)
    except (ValueError, RecursionError):
        return None


def check_no_other_json(filled: Sequence[str], name: str, section: str) -> None:
    """Raise if these lines start a JSON list, or an object of several lines."""
    start = "\n".join(line[:1000] for line in filled)
    first = filled[0].strip() if filled else ""
    # Prose about a JSON value goes on after it, and is no JSON itself.
    opens = JSON_START.match(start) and (_parse_json(first) or first[-1] in '[{,"')
    is_named = format_ending(name) in JSON_ENDINGS and first.startswith(("[", "{", '"'))
    if opens or is_named or first in ("[", "{"):
        raise MisreadInput(
            f"{name} is JSON, but not JSON Lines; write one whole object on each line, as "
            f"`jq -c '.[]'` does for a list, and name the text's key with {section}field=."
        )


def has_utterance_ids(lines: Sequence[str]) -> bool:
    ids = [line.split(maxsplit=1)[0] for line in lines]
    different = len(set(ids)) == len(ids)
    worded = any(len(line.split(maxsplit=1)) > 1 for line in lines)
    numbered = all(re.match(r"\d+\t", line) for line in lines)
    return different and worded and (numbered or all(map(UTTERANCE_ID.fullmatch, ids)))


def detect_table(opening: Sequence[str], name: str, expected: bool = False) -> TableShape | None:
    """The table that these lines plainly are, if any. One that is `expected` needs less to show.

    A file with a table's ending is a table, if only of one column.
    """
    is_named = format_ending(name) in TABLE_ENDINGS
    headless = None
    for delimiter in DELIMITERS[:-1] if is_named else DELIMITERS:
        rows = _rows_of_one_width(opening, delimiter)
        top = next((at for at, row in enumerate(rows) if len(row.names) > 1), 0)
        if rows and _is_header(rows[top], rows[top + 1 :], delimiter, is_named or expected):
            return TableShape(delimiter, rows[top], True)
        if rows and not headless and _is_data(rows, delimiter, is_named):
            headless = TableShape(delimiter, rows[0], False)
    first = next(filter(attrgetter("names"), read_rows(opening, "\t")), None)
    if is_named and not headless and first:
        return TableShape("\t", first, bool(COLUMN_NAME.fullmatch(first.names[0])))
    return headless


def _rows_of_one_width(lines: Sequence[str], delimiter: str) -> list[Row]:
    """The rows with the commonest number of cells, if they are several cells and most rows."""
    rows = list(read_rows(lines, delimiter))
    widths = Counter(len(row.cells) for row in reversed(rows))
    [(width, _)] = widths.most_common(1) or [(0, 0)]
    alike = [row for row in rows if len(row.cells) == width]
    title = rows.index(alike[0]) if alike else 0
    enough = len(alike) >= MOST * (len(rows) - title) or len(alike) == len(rows) - 1 > 2
    return alike if width > 1 and enough and title < len(alike) + 2 else []


def _is_header(row: Row, below: list[Row], delimiter: str, expected: bool) -> bool:
    if not could_be_header(names := row.names) or not (below or expected):
        return False
    columns = list(zip(*(other.cells for other in below), strict=True))
    usual, numeric = count_usual_names(names), sum(map(_is_numeric, columns))
    terse = not any(" " in name for name in names)
    if delimiter == " ":  # as in any sentence, so there must be more to show for it
        return usual > 1 and numeric > 0 and (usual == len(names) or 2 * numeric >= len(names))
    if any(cell != cell.strip() for cell in row.cells):  # as around the commas of prose
        return terse and usual > 0 and (numeric > 0 or expected)
    spaces = [{" " in cell.strip() for cell in column} for column in columns]
    labelled_phrases = terse and len(below) > 1 and {True} in spaces and {False} in spaces
    return expected or numeric > 0 or 2 * usual >= len(names) or labelled_phrases


def _is_data(rows: list[Row], delimiter: str, is_named: bool) -> bool:
    """Whether these rows have a column of numbers or ids beside their text."""
    columns = list(zip(*(row.cells for row in rows), strict=True))
    numeric = list(map(_is_numeric, columns))
    coded = any(numeric) or any(all(map(UTTERANCE_ID.fullmatch, column)) for column in columns)
    # In prose a space follows the mark, unless the mark is inside a number.
    prose = delimiter != "\t" and (
        any(all(re.match(r" |\d+ ", cell) for cell in column) for column in columns)
        or not any(delimiter in THOUSANDS.sub("", delimiter.join(row.cells)) for row in rows)
    )
    plainly = is_named or (coded and not all(numeric) and len(rows) > 2)
    return plainly and delimiter != " " and not prose


def _is_numeric(column: Sequence[str]) -> bool:
    cells = [cell.strip() for cell in column if cell.strip() not in ("", "NA")]
    return 2 * len(cells) > len(column) and all(map(NUMBER.fullmatch, cells))
