"""The rows and the header of a CSV file, a TSV file or a workbook."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, count, islice, starmap, takewhile, tee
from unicodedata import normalize

from depngram_torch.io.files import LONGEST_LINE, Unreadable, check_readable
from depngram_torch.io.workbooks import read_sheets

DELIMITERS = "\t,;| "
OPENING_LINES = 40  # which tell a file's format
LONGEST_TITLE = 5  # rows above the header of a single column
COLUMN_NAME = re.compile(r"[^\W\d][\w\s.()/#%:\[\]-]{0,39}(?<![.:])|[#%]\w*")
USUAL_COLUMN = re.compile(
    r"(.*[_ .])?(id|text|sent|sentence|word|token|item|cond|condition|region|zone|stimulus|label|"
    r"content|title|utterance|transcript|transcription|url|count|freq|frequency|good|bad|"
    r"grammatical|ungrammatical|source|target|src|tgt|premise|hypothesis)s?([_ .].*|\d+)?",
    re.IGNORECASE,
)
MARKDOWN_RULE = re.compile(r"[ |:]*--[ |:-]*")  # under a header

csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))


@dataclass(slots=True)
class Row:
    line: int  # where it starts, from 1
    cells: list[str]
    fault: str = ""  # why it cannot be read; it then has no cells

    @property
    def names(self) -> list[str]:
        """The cells that are not blank, without the spaces around them."""
        return list(filter(None, map(str.strip, self.cells)))


def read_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not empty. A quote that is not closed spoils only its own line."""
    lines, number = iter(lines), 1
    while (line := next(lines, None)) is not None:
        lines, following = tee(lines)
        row, length = _parse_row(number, line, following, delimiter)
        if row.fault or (row.names and not (delimiter == "|" and MARKDOWN_RULE.fullmatch(line))):
            yield row
        for _ in range(length - 1):
            next(lines)
        number += length


def _parse_row(number: int, line: str, following: Iterator[str], delimiter: str) -> tuple[Row, int]:
    """The row that starts with `line`, and how many lines it has."""
    if isinstance(line, Unreadable):
        return Row(number, [], line.fault), 1
    # Scripts write TSV with no quoting, so lines with as many tabs are rows, whatever their quotes.
    if delimiter == "\t" and (tabs := line.count("\t")):
        following = takewhile(lambda other: other.count("\t") != tabs, following)
    ended = (f"{text}\n" for text in chain([line], following))
    spaced = f'{delimiter} "' in line  # a, "b, c"
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=spaced, strict=True)
    try:
        return Row(number, next(reader)), reader.line_num
    except csv.Error:
        if delimiter != "\t" and line.count('"') % 2:
            return Row(number, [], "a quote is not closed, or is not doubled inside its cell"), 1
        return Row(number, line.split(delimiter)), 1


def read_sheet_rows(name: str) -> dict[str, Iterator[Row]]:
    """The rows that are not empty, of each sheet of a workbook."""
    check_readable(name)
    return {
        title: (row for row in starmap(Row, enumerate(cells, 1)) if row.names)
        for title, cells in read_sheets(name).items()
    }


def find_table(tables: Mapping[str, Iterator[Row]], field: str) -> tuple[str, Iterator[Row]] | None:
    """The key of the table that has a header with `field`, and its rows from that header on.

    The `tables` are ways to read one file, such as with each delimiter. No more is read than is
    needed, since the writer of a pipe may be waiting for an answer.
    """
    opening: dict[str, list[Row]] = {key: [] for key in tables}
    for _ in range(OPENING_LINES):
        for key, rows in tables.items():
            opening[key] += islice(rows, 1)
        if found := [key for key in tables if _ends_in_header(opening[key], field, key)]:
            key = max(found, key=lambda key: (key != " ", len(opening[key][-1].names)))
            return key, chain(opening[key][-1:], tables[key])
    for key in tables:  # of one column. Tabs come first, and leave every comma in its cell
        for top, row in enumerate(opening[key][: LONGEST_TITLE + 1]):
            if len(row.names) == 1 and match_field(field, row.names) and not field.isdecimal():
                return key, chain(opening[key][top:], tables[key])
    return None


def _ends_in_header(rows: list[Row], field: str, delimiter: str) -> bool:
    """Whether the last row has `field` among other names, and at most a title above it."""
    names = rows[-1].names if rows else []
    if len(names) < 2 or not (own := match_field(field, names)):
        return False
    if delimiter == " " or field.isdecimal():  # a sentence or a row of data may have it too
        usual = count_usual_names(name for name in names if name not in own)
        return len(rows) == 1 and usual > 0 and 2 * (usual + 1) >= len(names)
    above = (row.names for row in rows[:-1])
    return not any(len(cells) >= max(len(names), 3) and could_be_header(cells) for cells in above)


def match_field(field: str, names: Iterable[str]) -> list[str]:
    """The names that are `field`; or if none is, those that differ only in case or spacing."""
    names, loose = list(names), fold_spelling(field)
    exact = [name for name in names if name == field]
    return exact or [n for n in names if len(n) < 1000 and fold_spelling(n) == loose]


def fold_spelling(text: str) -> str:
    return " ".join(normalize("NFKC", text).casefold().split())


def could_be_header(names: list[str]) -> bool:
    """Whether these are two or more short names, most of them different."""
    different = len(set(names)) > max(1, len(names) / 2)
    return different and all(COLUMN_NAME.fullmatch(n) and n.count(" ") < 4 for n in names)


def count_usual_names(names: Iterable[str]) -> int:
    return sum(len(name) < 100 and bool(USUAL_COLUMN.fullmatch(name)) for name in names)


def may_be_several_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell has line breaks, and each line would be a row if its quotes were only text."""
    lines = delimiter.join(cells).split("\n")
    prose = f"{delimiter} " if len(cells) > 1 else " "
    whole = (line.count(delimiter) == len(cells) - 1 and prose not in line for line in lines)
    return len(lines) > 1 and all(whole)


def unused_name(name: str, taken: Collection[str]) -> str:
    """`name`, or else the first of `name_2`, `name_3` and so on that is free."""
    names = chain([name], (f"{name}_{number}" for number in count(2)))
    return next(candidate for candidate in names if candidate not in taken)
