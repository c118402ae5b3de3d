"""Tables that pandas, R and spreadsheets read back as they were meant."""

import json
import logging
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from depngram_torch.io.atomic import encoded
from depngram_torch.io.formats import join_names
from depngram_torch.io.records import Record
from depngram_torch.io.tables import free_name
from depngram_torch.tasks.request import Request

logger = logging.getLogger(__name__)

# What pandas or R would take for a quote, a comment or an escape.
NEEDS_QUOTES_IN_TSV = re.compile(r"""["'#=\\\s]""")
FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
NEGATIVE_NUMBER = re.compile(r"-\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?")


class TableWriter:
    """Writes the header with the first rows, so that an early error leaves no output.

    For a `spreadsheet`, text that would be run as a formula gets an apostrophe before it, and a
    file starts with the byte-order mark by which Excel knows UTF-8. A spreadsheet that parts its
    cells with semicolons does so because its numbers have decimal commas.
    """

    def __init__(
        self, out: TextIO, columns: Sequence[str], spreadsheet: bool = False, delimiter: str = "\t"
    ) -> None:
        self.out, self.spreadsheet, self.delimiter = out, spreadsheet, delimiter
        self._decimal_mark = "," if spreadsheet and delimiter == ";" else "."
        own = re.compile(f'["\r\n{re.escape(delimiter)}]')
        self._needs_quotes = NEEDS_QUOTES_IN_TSV if delimiter == "\t" else own
        mark = "\ufeff" if spreadsheet and out is not sys.stdout else ""
        self._header = f"{mark}{self.row(columns)}\n"

    def write(self, rows: Iterable[str]) -> None:
        self.out.write(self._header + "".join(f"{row}\n" for row in rows))
        self.out.flush()
        self._header = ""

    def row(self, values: Iterable[Any]) -> str:
        return self.delimiter.join(map(self.cell, values))

    def number(self, digits: str) -> str:
        """One of the task's own figures, which is given with a decimal point."""
        return digits.replace(".", self._decimal_mark)

    def cell(self, value: Any) -> str:
        """A value of the input, quoted as in CSV where it needs to be. Null is an empty cell."""
        if isinstance(value, str):
            if value.isalnum():
                return value
            text = value
        elif isinstance(value, bool | list | dict):
            text = json.dumps(value, ensure_ascii=False)
        else:
            return "" if value is None else str(value)
        if not text.isascii():
            text = encoded(text).decode()
        if self.spreadsheet and FORMULA.match(text) and not NEGATIVE_NUMBER.fullmatch(text):
            text = f"'{text}"
        # A spreadsheet may be set to part cells at commas or semicolons too.
        parted = self.spreadsheet and ("," in text or ";" in text)
        if parted or self._needs_quotes.search(text):
            return '"' + text.replace('"', '""') + '"'
        return text


class RecordTable(TableWriter):
    """The input's columns that are `kept`, then the task's `own`."""

    def __init__(self, out: TextIO, request: Request, kept: list[str], own: Sequence[str]) -> None:
        self.kept, self.source = kept, request.source
        # None after a warning about another key.
        self._known: set[str] | None = {*kept, request.layout.text_field or ""}
        names = [free_name(name, kept) for name in own]
        if renamed := [f"{a} is {b}" for a, b in zip(own, names, strict=True) if a != b]:
            logger.info(
                f"Beside the columns of {self.source}, the table's {' and '.join(renamed)}."
            )
        super().__init__(out, [*kept, *names], request.spreadsheet, output_delimiter(request))

    def input_cells(self, record: Record) -> str:
        """The start of a row: each kept cell, and the delimiter."""
        if self._known is not None and (new := record.values.keys() - self._known):
            self._known = None
            logger.warning(
                f"{self.source}, line {record.line}: {join_names(sorted(new))} came after the "
                "header was written, and is left out; give the input as a file."
            )
        return "".join(self.cell(record.values.get(name)) + self.delimiter for name in self.kept)


def output_delimiter(request: Request) -> str:
    """A tab; but in a `.csv` file for a spreadsheet, a comma, or the input's semicolon."""
    if not (request.output or "").lower().endswith(".csv"):
        return "\t"
    if not request.spreadsheet:
        logger.info(
            f"{request.output} has tabs between its cells; for commas, add spreadsheet=true."
        )
        return "\t"
    return ";" if request.input_delimiter == ";" else ","


def decimal(number: float) -> str:
    """With the spellings of infinity and nan that R reads."""
    if math.isfinite(number):
        return f"{number:.6f}"
    return "NaN" if math.isnan(number) else "Inf" if number > 0 else "-Inf"
