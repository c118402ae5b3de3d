"""The records of a table, a workbook, JSON Lines or Kaldi's `text`."""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, takewhile, tee

from depngram_torch.errors import UserError
from depngram_torch.io import formats, tables
from depngram_torch.io.files import MisreadInput, Unreadable, source_name
from depngram_torch.io.formats import Format
from depngram_torch.io.records import Record, Records, TypedFloat, no_such_field
from depngram_torch.io.tables import DELIMITERS, OPENING_LINES, Row, read_rows
from depngram_torch.io.workbooks import is_workbook

logger = logging.getLogger(__name__)

KALDI_FIELDS = ["id", "text"]


class NoRecords(UserError):
    """A field was asked for, but the input shows no sign of having records."""


class FileRecords(Records):
    """The records in a file's lines. They must have the `fields`, of which the first is text.

    If `name` is a workbook's, its sheets are read in place of the lines.
    """

    def __init__(
        self,
        lines: Iterable[str],
        name: str,
        fields: Sequence[str],
        format: Format | None = None,
        section: str = "",
        quiet: bool = False,
    ) -> None:
        super().__init__(name)
        self.quiet = quiet
        self._doubts_quotes = format is None and not is_workbook(name)
        if is_workbook(name):
            self._read_workbook(fields, section)
            return
        lines, copy = tee(lines)
        first = next((line for line in copy if line.strip()), None)
        if first is None and name != source_name("-"):  # a filter may rightly let nothing through
            raise UserError(f"{name} is empty; give a file with records in it.")
        if format is None and first is not None and formats.json_keys([first]):
            format = "jsonl"
        if format not in ("jsonl", "kaldi") and first is not None:
            delimiters = "\t" if format == "tsv" else DELIMITERS
            lines, *copies = tee(lines, 1 + len(delimiters))
            readings = dict(zip(delimiters, map(read_rows, copies, delimiters), strict=True))
            if table := tables.find_table(readings, fields[0]):
                self.delimiter, rows = table
                self._read_table(next(rows).cells, rows, fields)
                return
            opening = list(islice(lines, OPENING_LINES))
            lines = chain(opening, lines)
            format = _format_without_header(opening, name, fields[0], format, section)
            if format in ("csv", "tsv"):
                _refuse_header(formats.detect_table(opening, ""), name, section)
                self.delimiter, width = _headless_shape(opening, name, delimiters)
                self._read_numbered_columns(read_rows(lines, self.delimiter), width, fields)
        if format == "jsonl":
            self._take(self._objects(lines), fields)
        elif format == "kaldi":
            self.columns, self._records = KALDI_FIELDS, self._utterances(lines)
            self._match_fields(fields, KALDI_FIELDS)

    def _read_workbook(self, fields: Sequence[str], section: str) -> None:
        self.unit, field = "row", fields[0]
        sheets = {title: list(rows) for title, rows in tables.read_sheet_rows(self.name).items()}
        found = {t: tables.find_table({"": iter(rows)}, field) for t, rows in sheets.items()}
        title, *others = [title for title, table in found.items() if table] or [""]
        if table := found.get(title):
            if others and not self.quiet:
                logger.warning(
                    f"{self.name}: the sheet {title} is read, and not "
                    f"{formats.join_names(others)}; to read another, move it to the front."
                )
            return self._read_table(next(table[1]).cells, table[1], fields)
        rows = next(filter(None, sheets.values()), [])
        if not (rows and field.isdecimal()):
            widest = max((row.names for row in rows[:OPENING_LINES]), key=len, default=["none"])
            raise no_such_field(self.name, field, widest)
        opening = ["\t".join(row.cells) for row in rows[:OPENING_LINES]]
        _refuse_header(formats.detect_table(opening, ""), self.name, section)
        return self._read_numbered_columns(iter(rows), len(rows[0].cells), fields)

    def _read_numbered_columns(
        self, rows: Iterator[Row], width: int, fields: Sequence[str]
    ) -> None:
        self.columns = [str(number) for number in range(1, width + 1)]
        self._match_fields(fields, self.columns)
        self._records = self._rows(rows, self.columns, None)

    def _read_table(self, header: list[str], rows: Iterator[Row], fields: Sequence[str]) -> None:
        names = [name.strip() for name in header]
        self._match_fields(fields, names)
        rows, below = tee(rows)
        if not names[-1]:  # a spreadsheet also saves columns that were once used
            opening = [names, *(row.cells[: len(names)] for row in islice(below, OPENING_LINES))]
            width = max(n for cells in opening for n, cell in enumerate(cells, 1) if cell.strip())
            names = names[:width]
        elif self.delimiter in "\t " and _has_row_numbers(below, len(names)):
            names = ["", *names]
        self.columns = []
        for name in names:
            self.columns.append(tables.unused_name(name, self.columns))
        self._records = self._rows(rows, self.columns, header)
        self._field = fields[0]  # so that a header with no rows is noticed

    def _rows(
        self, rows: Iterator[Row], columns: list[str], header: list[str] | None
    ) -> Iterator[Record]:
        width = len(columns)
        for row in rows:
            cells = row.cells
            if row.fault:
                self.fault(row.line, row.fault)
            elif any(map(str.strip, cells[width:])):
                hint = "" if self.delimiter == "\t" else f" (a {self.delimiter!r} needs quotes)"
                self.fault(row.line, f"there are {len(cells)} cells for {width} columns{hint}")
            elif self._doubts_quotes and tables.may_be_several_rows(cells, self.delimiter):
                raise MisreadInput(
                    f"{self.place(row.line)}: a quote joins the next lines to this row. If they "
                    'are rows of their own, write it as a spreadsheet does: """Hello" for "Hello. '
                    "If they are one row, add input_format=csv (in training, data.input_format)."
                )
            elif cells != header or width == 1:  # files that were joined repeat their header
                if len(cells) < width:
                    self.warn_once(
                        "short",
                        row.line,
                        f"there are {len(cells)} cells for {width} columns. Here and in later "
                        "rows, the last cells are taken to be empty",
                    )
                cells += [""] * (width - len(cells))
                yield Record(row.line, dict(zip(columns, cells, strict=False)))

    def _objects(self, lines: Iterable[str]) -> Iterator[Record]:
        decode = json.JSONDecoder(parse_float=TypedFloat, strict=False).decode
        for number, line in self._readable(lines):
            try:
                values = decode(line)
            except (ValueError, RecursionError) as error:
                place = (
                    f" at column {error.colno}" if isinstance(error, json.JSONDecodeError) else ""
                )
                self.fault(number, f"this is not valid JSON{place}")
                continue
            if isinstance(values, dict):
                yield Record(number, values, line)
            else:
                self.fault(number, "this is not a JSON object")

    def _utterances(self, lines: Iterable[str]) -> Iterator[Record]:
        for number, line in self._readable(lines):
            utterance, *text = line.split(maxsplit=1)
            yield Record(number, {"id": utterance, "text": "".join(text)})

    def _readable(self, lines: Iterable[str]) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(lines, 1):
            if isinstance(line, Unreadable):
                self.fault(number, line.fault)
            elif line and not line.isspace():
                yield number, line


def _headless_shape(opening: list[str], name: str, delimiters: str) -> tuple[str, int]:
    """The delimiter and the number of columns."""
    table = formats.detect_table(opening, name)
    if table and table.delimiter in delimiters and len(table.first_row.cells) > 1:
        return table.delimiter, len(table.first_row.cells)
    widths = {d: len(next(read_rows(opening, d), Row(0, [])).cells) for d in delimiters[:3]}
    return next(((d, width) for d, width in widths.items() if width > 1), ("\t", 1))


def _refuse_header(table: formats.TableShape | None, name: str, section: str) -> None:
    """With a column's number as the field, a header would be scored as a row."""
    names = table.first_row.names if table and table.has_header else []
    if tables.count_usual_names(names) and not any(" " in name for name in names):
        fields = formats.join_names(names)
        raise UserError(f"{name} has a header; give {section}field as one of {fields}.")


def _has_row_numbers(rows: Iterator[Row], width: int) -> bool:
    """R's `write.table` starts each row with its number, for which the header has no cell."""
    opening = (row.cells for row in islice(rows, 3))
    numbered = takewhile(lambda c: len(c) == width + 1 and c[0].isdecimal() and c[-1], opening)
    return len(list(numbered)) > 1


def _format_without_header(
    opening: list[str], name: str, field: str, format: Format | None, section: str
) -> Format:
    """That of a file in which no header has `field`. It raises if there are no such records."""
    filled = [line for line in opening if line.strip()]
    if format is None and formats.json_keys(filled):
        return "jsonl"
    if format is None and field == "text" and formats.has_utterance_ids(filled):
        return "kaldi"
    if field.isdecimal():
        return "csv"
    formats.check_no_other_json(filled, name, section)
    if (table := formats.detect_table(opening, name, expected=True)) and table.has_header:
        raise no_such_field(name, field, table.first_row.names)
    raise NoRecords(
        f"{name} has no header with the field {field}; it starts {''.join(filled[:1])[:60]!r}. "
        "Give a column's name, or its number if there is no header; for plain text, leave "
        f"{section}field out."
    )
