"""Excel workbooks (.xlsx), read and written with openpyxl."""

import datetime
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from depngram_torch.errors import UserError

MOST_ROWS = 1 << 20  # of a sheet
LONGEST_CELL = 32_767  # characters
# XML has no control characters, so a workbook spells them as _x000D_.
ESCAPED_CONTROL = re.compile("_x(00[01][0-9A-F])_")
NEEDS_ESCAPE = re.compile("[\0-\x08\x0b-\x1f\ufffe\uffff]")


class WorkbookCell(str):
    """A cell as text. It keeps its value and format, so that a workbook gets it back as it was."""

    value: Any
    number_format: str


def is_workbook(name: str) -> bool:
    return name.lower().endswith((".xlsx", ".xlsm"))


def read_sheets(name: str) -> dict[str, Iterator[list[str]]]:
    """The rows of each visible sheet, empty ones too, by the sheet's title."""
    from openpyxl import load_workbook

    try:
        # Its warnings are about styles and validations, which are not read here.
        with warnings.catch_warnings(action="ignore"):
            workbook = load_workbook(Path(name).expanduser(), data_only=True)
    except MemoryError:
        raise
    except Exception as error:  # from zipfile, the XML parser or openpyxl
        raise UserError(
            f"{name} cannot be read as a workbook ({error}); save it again as .xlsx, with no "
            "password, or give it the ending of the format that it has."
        ) from None
    sheets = (sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible")
    return {sheet.title: _read_rows(sheet) for sheet in sheets}


def _read_rows(sheet: Any) -> Iterator[list[str]]:
    # A cell that is merged with those below holds for each of their rows.
    merged = {
        (row, area.min_col): sheet.cell(area.min_row, area.min_col)
        for area in sheet.merged_cells.ranges
        for row in range(area.min_row, area.max_row + 1)
    }
    for row in sheet.iter_rows(min_col=sheet.min_column):
        yield [_read_cell(merged.get((cell.row, cell.column), cell)) for cell in row]


def _read_cell(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        text = value = ESCAPED_CONTROL.sub(lambda code: chr(int(code[1], 16)), value)
    elif isinstance(value, bool):
        text = str(value).upper()
    elif isinstance(value, datetime.datetime):
        text = str(value).removesuffix(" 00:00:00")
    else:  # the format 000 shows 7 as 007
        text = str(value).zfill(0 if cell.number_format.strip("0") else len(cell.number_format))
    read = WorkbookCell(text)
    read.value, read.number_format = value, cell.number_format
    return read


class WorkbookWriter:
    """Writes one sheet, in which no text is a formula."""

    def __init__(self, name: str) -> None:
        from openpyxl import Workbook
        from openpyxl.cell import WriteOnlyCell

        self._name, self._rows, self._new_cell = name, 0, WriteOnlyCell
        self._workbook = Workbook(write_only=True)
        self._sheet = self._workbook.create_sheet("results")

    def append(self, values: Iterable[str | float | None]) -> None:
        self._rows += 1
        if self._rows > MOST_ROWS:
            raise self._too_large(f"a sheet holds at most {MOST_ROWS:,} rows")
        self._sheet.append(list(map(self._cell, values)))

    def save(self, file: IO[bytes]) -> None:
        self._workbook.save(file)

    def discard(self) -> None:
        self._sheet.close()

    def _cell(self, given: str | float | None) -> Any:
        value = given.value if isinstance(given, WorkbookCell) else given
        if isinstance(value, float) and not math.isfinite(value):
            value = None if math.isnan(value) else "Inf" if value > 0 else "-Inf"
        if value is None or value == "":
            return None
        if not isinstance(value, str):
            cell = self._new_cell(self._sheet, value)
        elif len(text := NEEDS_ESCAPE.sub(lambda c: f"_x{ord(c[0]):04X}_", value)) > LONGEST_CELL:
            raise self._too_large(f"a cell holds at most {LONGEST_CELL:,} characters")
        else:
            cell = self._new_cell(self._sheet, text)
            cell.data_type = "s"  # or =1+1 would be a formula, and #N/A an error
        if isinstance(given, WorkbookCell):
            cell.number_format = given.number_format
        return cell

    def _too_large(self, limit: str) -> UserError:
        return UserError(f"{self._name}, row {self._rows:,}: {limit}; write a .tsv file instead.")
