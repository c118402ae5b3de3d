"""CSV and TSV, as spreadsheets and scripts save them."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from depngram_torch.io.files import LONGEST_LINE, Unreadable

DELIMITERS = "\t,;| "
LONGEST_HEADER = 100_000  # characters
COLUMN_NAME = re.compile(r"[^\W\d][\w .()/#%:\[\]-]{0,39}(?<![.:])|[#%]\w*")
MARKDOWN_RULE = re.compile(r"[ |:]*--[ |:-]*")  # under a header

csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))


@dataclass(slots=True)
class Row:
    line: int  # where it starts, from 1
    cells: list[str]
    fault: str = ""  # why it cannot be read; it then has no cells


def line_cells(line: str, delimiter: str) -> list[str]:
    """The cells of one line, such as a header, without the spaces around them."""
    reader = csv.reader([line[:LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader, [])]


def could_be_header(cells: list[str]) -> bool:
    """Whether these are two or more different names. Some columns may have none."""
    names = list(filter(None, cells))
    different = len(set(names)) > max(1, len(names) / 2)
    return different and all(COLUMN_NAME.fullmatch(n) and n.count(" ") < 4 for n in names)


def free_name(name: str, taken: Iterable[str]) -> str:
    """`name`, or if that is taken, the first free one of `name_2`, `name_3` and so on."""
    names, free, number = set(taken), name, 1
    while free in names:
        number += 1
        free = f"{name}_{number}"
    return free


def read_rows(lines: Iterable[tuple[int, str]], delimiter: str, width: int) -> Iterator[Row]:
    """The rows in numbered lines, but for empty ones. `width` is the number of columns.

    A quote that is not closed spoils only its own line. Between tabs it spoils nothing, since
    scripts write TSV with no quoting at all.
    """
    source = _Lines(lines)
    for number, line in source:
        if isinstance(line, Unreadable):
            yield Row(number, [], line.fault)
            continue
        cells = line.split(delimiter)
        if '"' in line:
            if (quoted := _quoted_cells(line, source, delimiter, width)) is not None:
                cells = quoted
            elif delimiter != "\t" and (line.count('"') % 2 or len(cells) != width):
                yield Row(number, [], "a quote is not closed, or is not doubled inside its cell")
                continue
        if any(map(str.strip, cells)) and not (delimiter == "|" and MARKDOWN_RULE.fullmatch(line)):
            yield Row(number, cells)


def may_be_several_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell has line breaks, and each line would be a row if its quotes were only text."""
    lines = delimiter.join(cells).split("\n")
    prose = f"{delimiter} " if len(cells) > 1 else " "
    whole = (line.count(delimiter) == len(cells) - 1 and prose not in line for line in lines)
    return len(lines) > 1 and all(whole)


class _Lines(Iterator[tuple[int, str]]):
    """Numbered lines, which can be put back."""

    def __init__(self, lines: Iterable[tuple[int, str]]) -> None:
        self._rest = iter(lines)
        self._put_back: deque[tuple[int, str]] = deque()

    def __next__(self) -> tuple[int, str]:
        return self._put_back.popleft() if self._put_back else next(self._rest)

    def put_back(self, lines: list[tuple[int, str]]) -> None:
        self._put_back.extendleft(reversed(lines))


def _quoted_cells(first: str, source: _Lines, delimiter: str, width: int) -> list[str] | None:
    """The cells of a row that starts with the line `first`; None if its quotes are not CSV's."""
    further: list[tuple[int, str]] = []

    def lines() -> Iterator[str]:
        yield f"{first}\n"
        for numbered in source:
            further.append(numbered)
            line = numbered[1]
            # Two whole rows of TSV are not one row with a line break in a cell.
            whole_rows = width > 1 and first.count("\t") == line.count("\t") == width - 1
            if isinstance(line, Unreadable) or (delimiter == "\t" and whole_rows):
                return
            yield f"{line}\n"

    spaced = f'{delimiter} "' in first and first.count(delimiter) >= width  # a, "b, c"
    try:
        cells = next(csv.reader(lines(), delimiter=delimiter, strict=True))
        if spaced and len(cells) > width and not further:
            cells = line_cells(first, delimiter)
        if not further or len(cells) <= width or not any(cells[width:]):
            return cells
    except csv.Error:
        pass
    source.put_back(further)
    return None
