"""Tables that pandas, R and spreadsheets read back as they were meant."""

import json
import logging
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any, Self, TextIO

from depngram_torch.errors import UserError
from depngram_torch.io.atomic import encoded
from depngram_torch.io.files import format_ending
from depngram_torch.io.formats import join_names
from depngram_torch.io.records import Record, TypedFloat
from depngram_torch.io.tables import unused_name
from depngram_torch.io.workbooks import WorkbookWriter
from depngram_torch.tasks.request import Request

logger = logging.getLogger(__name__)

DECIMALS = 6
# What pandas or R would take for a quote, a comment or an escape.
NEEDS_QUOTES_IN_TSV = re.compile(r"""["'#=\\\s]""")
FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
NEGATIVE_NUMBER = re.compile(r"-\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?")
# One that a spreadsheet would show as it was typed, as it would not 007 or 1.50.
PLAIN_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,10}|(?=.{,11}$)-?(0|[1-9][0-9]*)\.[0-9]*[1-9]")
LARGEST_EXACT = 10**15  # of a spreadsheet's whole numbers


class TableWriter:
    """Writes rows of values in the format that `output` names, or else with `delimiter`.

    The header comes with the first rows, so that an early error leaves no output. A float gets six
    decimals, unless it is a `TypedFloat`.

    In a CSV file for a spreadsheet, text that would be run as a formula gets an apostrophe before
    it, and a byte-order mark tells Excel that it is UTF-8. A spreadsheet that parts its cells with
    semicolons does so because its numbers have decimal commas.
    """

    def __init__(
        self,
        out: TextIO,
        request: Request,
        columns: Sequence[str],
        delimiter: str = "\t",
        quote_spaces: bool = True,
    ) -> None:
        self._out, self._header = out, [columns]
        ending = format_ending(request.output or "")
        self._workbook = WorkbookWriter(str(request.output)) if ending == ".xlsx" else None
        self._spreadsheet = request.spreadsheet or ending == ".csv"
        if ending == ".csv":
            delimiter = ";" if request.input_delimiter == ";" else ","
        self._delimiter = "\t" if ending in (".tsv", ".tab") else delimiter
        self._decimal_mark = "," if self._spreadsheet and self._delimiter == ";" else "."
        self._needs_quotes = re.compile(f'["\r\n{re.escape(self._delimiter)}]')
        if self._delimiter == "\t" and (quote_spaces or self._spreadsheet):
            self._needs_quotes = NEEDS_QUOTES_IN_TSV

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None:
            self.write([])
        if self._workbook and error is None:
            self._workbook.save(self._out.buffer)
        elif self._workbook:
            self._workbook.discard()

    def write(self, rows: Iterable[Sequence[Any]]) -> None:
        rows = [*self._header, *rows]
        if self._workbook:
            for row in rows:
                self._workbook.append(map(_workbook_value, row))
        else:
            marked = self._header and self._spreadsheet and self._out is not sys.stdout
            lines = (self._delimiter.join(map(self._cell, row)) + "\n" for row in rows)
            self._out.write("\ufeff" * bool(marked) + "".join(lines))
            self._out.flush()
        self._header = []

    def _cell(self, value: Any) -> str:
        """Quoted as in CSV where it needs to be. None is an empty cell."""
        if type(value) is int or (type(value) is str and value.isalnum()):
            return str(value)
        if value is None or (self._spreadsheet and isinstance(value, float) and math.isnan(value)):
            return ""
        if isinstance(value, float):
            return format_number(value).replace(".", self._decimal_mark)
        text = _as_text(value)
        if self._spreadsheet and FORMULA.match(text) and not NEGATIVE_NUMBER.fullmatch(text):
            text = f"'{text}"
        # A spreadsheet may be set to part cells at commas or semicolons too.
        parted = self._spreadsheet and ("," in text or ";" in text)
        if parted or self._needs_quotes.search(text):
            return '"' + text.replace('"', '""') + '"'
        return text


class RecordTable(TableWriter):
    """The input's columns that are `kept`, then the task's `own`."""

    def __init__(
        self,
        out: TextIO,
        request: Request,
        kept: list[str],
        own: Sequence[str],
        delimiter: str = "\t",
    ) -> None:
        self._kept, self._source, self._field = kept, request.source, request.field_name
        self._known = {*kept, self._field}
        names = [unused_name(name, kept) for name in own]
        if renamed := [f"{a} is {b}" for a, b in zip(own, names, strict=True) if a != b]:
            logger.info(
                f"Beside the columns of {self._source}, the table's {' and '.join(renamed)}."
            )
        super().__init__(out, request, [*kept, *names], delimiter)

    def input_cells(self, record: Record) -> list[Any]:
        """The start of a row."""
        if new := record.values.keys() - self._known:
            raise UserError(
                f"{self._source}, line {record.line}: {join_names(sorted(new))} came after the "
                "header was written, and has no column; give the input as a file."
            )
        cells = list(map(record.values.get, self._kept))
        if self._workbook and record.json is None:  # a CSV file does not say what is a number
            named = zip(self._kept, cells, strict=True)
            return [cell if name == self._field else _parse_number(cell) for name, cell in named]
        return cells


def format_number(number: float) -> str:
    """With the spellings of infinity and nan that R reads."""
    if isinstance(number, TypedFloat):
        return str(number)
    if math.isfinite(number):
        return f"{number:.{DECIMALS}f}"
    return "NaN" if math.isnan(number) else "Inf" if number > 0 else "-Inf"


def _as_text(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text if text.isascii() or type(text) is not str else encoded(text).decode()


def _parse_number(cell: Any) -> Any:
    return TypedFloat(cell) if type(cell) is str and PLAIN_NUMBER.fullmatch(cell) else cell


def _workbook_value(value: Any) -> str | float | None:
    if isinstance(value, float):
        return float(format_number(value))
    is_exact = type(value) is int and abs(value) < LARGEST_EXACT
    return value if value is None or is_exact else _as_text(value)
