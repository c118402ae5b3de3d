"""Tables that pandas, R and spreadsheets read back as they were meant."""

import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from depngram_torch.runtime.atomic import encoded

# What pandas or R would take for a quote, a comment or an escape.
NEEDS_QUOTES_IN_TSV = re.compile(r"""["'#=\\\s]""")
FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
NEGATIVE_NUMBER = re.compile(r"-\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?")


class TableWriter:
    """Writes the header with the first rows, so that an early error leaves no output.

    For a `spreadsheet`, text that would be run as a formula gets an apostrophe before it, and a
    file starts with the byte-order mark by which Excel knows UTF-8.
    """

    def __init__(
        self, out: TextIO, columns: Sequence[str], spreadsheet: bool = False, delimiter: str = "\t"
    ) -> None:
        self.out, self.spreadsheet, self.delimiter = out, spreadsheet, delimiter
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


def decimal(number: float) -> str:
    """With the spellings of infinity and nan that R reads."""
    if math.isfinite(number):
        return f"{number:.6f}"
    return "NaN" if math.isnan(number) else "Inf" if number > 0 else "-Inf"
