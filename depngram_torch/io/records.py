"""Records: the rows of a table, the objects of JSON Lines, or the utterances of Kaldi's `text`."""

import json
import logging
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from numbers import Real
from typing import Any
from unicodedata import normalize

from depngram_torch.errors import UserError
from depngram_torch.io import formats
from depngram_torch.io.files import Unreadable, source_name
from depngram_torch.io.formats import OPENING_LINES, Format
from depngram_torch.io.tables import (
    DELIMITERS,
    could_be_header,
    free_name,
    line_cells,
    may_be_several_rows,
    read_rows,
)

logger = logging.getLogger(__name__)

NAMED_FAULTS = 10  # later ones are only counted
REMEMBERED_LABELS = 100_000
KALDI_FIELDS = ["id", "text"]
MISSING = object()
SURROGATE = re.compile("[\ud800-\udfff]")  # half a character, which JSON's escapes allow

Numbered = Iterator[tuple[int, str]]


class NoRecords(UserError):
    """A field was asked for, but the input shows no sign of having records."""


class TypedFloat(float):
    """A number of a JSON record, which prints as it was typed: 1.50, and not 1.5."""

    def __init__(self, typed: str) -> None:
        self.typed = typed

    def __str__(self) -> str:
        return self.typed


@dataclass(slots=True)
class Record:
    line: int  # where it starts, from 1
    values: Mapping[str, Any]
    json: str | None = None  # its line of JSON Lines, as it was typed

    def get(self, field: str) -> Any:
        """The value, or `MISSING`. In `meta.text`, the dot may lead into a nested object."""
        if field in self.values:
            return self.values[field]
        value: Any = self.values
        for key in field.split("."):
            value = value.get(key, MISSING) if isinstance(value, Mapping) else MISSING
        return value


class Records(Iterable[Record]):
    """Records that can be read once. Each bad one gets a warning, and is counted in `faults`."""

    def __init__(self, name: str, unit: str = "line") -> None:
        self.name = name
        self.unit = unit
        self.faults = 0
        self.quiet = False  # on a second reading of one file
        self.columns: list[str] | None = None  # None if each record has keys of its own
        self.delimiter = "\t"
        self._records: Iterator[Record] = iter(())
        self._has_text = False
        self._field: str | None = None  # the one whose text is asked for
        self._labels: dict[tuple[str, str], str] = {}  # by the field and a looser spelling
        self._warned: set[str] = set()

    def __iter__(self) -> Iterator[Record]:
        yield from self._records
        if self._field is not None and not self._has_text and not self.quiet:
            logger.warning(f"No record of {self.name} has any text in {self._field}.")
        if self.faults > NAMED_FAULTS and not self.quiet:
            logger.warning(f"{self.name}: {self.faults:,} records in all were bad.")

    def text(self, record: Record, field: str) -> str:
        """The text in a field. It is empty for a null, and after a warning for what is no text."""
        text = self._text(record, field)
        self._field, self._has_text = field, self._has_text or bool(text.strip())
        return text

    def _text(self, record: Record, field: str) -> str:
        value = record.get(field)
        if isinstance(value, str):
            return value if value.isascii() else SURROGATE.sub("\ufffd", value)
        if isinstance(value, Real) and not isinstance(value, bool):  # such as the word 1984
            return "" if isinstance(value, float) and math.isnan(value) else str(value)
        if value is MISSING:
            self.fault(record.line, f"there is no {field}", "taken to have no words")
        elif value is not None:
            self.fault(record.line, f"{field} is {value!r:.40}, not text", "taken to have no words")
        return ""

    def label(self, record: Record, field: str) -> str:
        """A value by which records are grouped. A likely misspelling of one gets a warning."""
        value = record.get(field)
        label = "" if value is None or value is MISSING else normalize("NFC", str(value).strip())
        loose = field, normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")
        if len(self._labels) < REMEMBERED_LABELS:
            self._labels.setdefault(loose, label)
        if (earlier := self._labels.get(loose, label)) != label:
            self.warn_once(
                "label",
                record.line,
                f"{field} is {label!r:.40} here and {earlier!r:.40} earlier, which makes two "
                "groups; if they are one, spell them alike",
            )
        return label

    def warn_once(self, kind: str, line: int, message: str) -> None:
        """Only the first warning of each `kind` is given."""
        if kind not in self._warned and not self.quiet:
            self._warned.add(kind)
            logger.warning(f"{self.name}, {self.unit} {line}: {message}.")

    def fault(self, line: int, fault: str, fate: str = "left out") -> None:
        self.faults += 1
        if self.faults <= NAMED_FAULTS and not self.quiet:
            logger.warning(f"{self.name}, {self.unit} {line}: {fault}, so the record is {fate}.")

    def _take(self, records: Iterator[Record], fields: Sequence[str]) -> None:
        """Go on with `records`, unless none of the first has one of the `fields`."""
        opening, lacking = [], list(fields)
        for record in islice(records, OPENING_LINES):
            opening.append(record)
            if not (lacking := [field for field in lacking if record.get(field) is MISSING]):
                break
        if lacking and opening:
            raise _no_such_field(self.name, lacking[0], (k for r in opening for k in r.values))
        self._records = chain(opening, records)


class GivenRecords(Records):
    """Dictionaries from Python."""

    def __init__(self, given: Iterable[Any], fields: Sequence[str], name: str = "records") -> None:
        super().__init__(name, "item")
        if hasattr(given, "columns"):
            raise UserError('Expected records, not a data frame; pass frame.to_dict("records").')
        if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
            raise UserError(f"Expected a list of records, not {given!r:.60}; wrap it in [ ].")
        self._take(map(self._record, enumerate(given, 1)), fields)

    def _record(self, numbered: tuple[int, Any]) -> Record:
        number, values = numbered
        if not isinstance(values, Mapping):
            raise UserError(f"Item {number} of {self.name} is {values!r:.60}, not a dictionary.")
        return Record(number, values)


class FileRecords(Records):
    """The records in a file's lines. They must have the `fields`, of which the first is text."""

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
        numbered: Numbered = enumerate(lines, 1)
        if first := next(numbered, None):
            numbered = chain([first], numbered)
        elif name != source_name("-"):  # a filter upstream may rightly let nothing through
            raise UserError(f"{name} is empty; give a file with records in it.")
        opening: list[tuple[int, str]] = []
        header = None
        # No more is read than is needed, since the writer of a pipe may be waiting for an answer.
        while format not in ("jsonl", "kaldi") and header is None and len(opening) < OPENING_LINES:
            if (line := next(numbered, None)) is None:
                break
            opening.append(line)
            if format is None and formats.JSON_START.match(line[1]):
                format = "jsonl" if formats.json_object(line[1]) else None
            if format != "jsonl":
                header = _header([text for _, text in opening], fields[0], format)
        texts = [text for _, text in opening]
        filled = [text for text in texts if text.strip()]
        if header is None and format not in ("jsonl", "kaldi") and filled:
            header = _lone_header(texts, fields[0])
            kaldi = format is None and fields[0] == "text" and formats.has_utterance_ids(filled)
            if header is None and kaldi:
                format = "kaldi"
            elif header is None and not fields[0].isdecimal():
                raise _no_header(texts, name, fields[0], section)
        if header is not None:
            top, self.delimiter = header
            cells = line_cells(texts[top], self.delimiter)
            self._table(chain(opening[top + 1 :], numbered), cells)
            self._field = fields[0]  # so that a header with no rows is noticed
        elif format == "jsonl":
            self._take(self._objects(chain(opening, numbered)), fields)
        elif format == "kaldi":
            self.columns, self._records = KALDI_FIELDS, self._utterances(chain(opening, numbered))
        elif filled:  # the field is a column's number
            if names := formats.table_header(texts, name):
                message = f"if this is a header, give the field as one of {formats.listed(names)}"
                self.warn_once("header", texts.index(filled[0]) + 1, message)
            found = formats.headless_table(filled, name)
            self.delimiter = "\t" if format == "tsv" else found or _delimiter(filled[0], format)
            width = len(line_cells(filled[0], self.delimiter))
            self.columns = [str(number) for number in range(1, width + 1)]
            self._records = self._rows(chain(opening, numbered), self.columns, None)
        for field in fields:
            if self.columns is not None and field not in self.columns:
                raise _no_such_field(name, field, self.columns)
            if header is not None and cells.count(field) > 1:
                raise UserError(f"{name} has several columns called {field}; rename all but one.")

    def _table(self, lines: Numbered, header: list[str]) -> None:
        if self.delimiter in "\t ":
            lines, header = self._with_row_names(lines, header)
        width = len(header)
        if not header[-1]:  # a spreadsheet also saves columns that were once used
            opening = list(islice(lines, OPENING_LINES))
            rows = [header, *(row.cells for row in read_rows(opening, self.delimiter, width))]
            width = max(n for row in rows for n, cell in enumerate(row[:width], 1) if cell.strip())
            lines = chain(opening, lines)
        self.columns = []
        for name in header[:width]:
            self.columns.append(free_name(name, self.columns))
        self._records = self._rows(lines, self.columns, header)

    def _with_row_names(self, lines: Numbered, header: list[str]) -> tuple[Numbered, list[str]]:
        """R's `write.table` starts each row with its number, for which the header has no cell."""
        opening: list[tuple[int, str]] = []
        for line in islice(lines, 3):
            opening.append(line)
            cells = line_cells(line[1], self.delimiter)
            if len(cells) != len(header) + 1 or not cells[0].isdecimal() or not cells[-1]:
                return chain(opening, lines), header
        if len(opening) > 1:
            message = "the header is one cell short, so the first column is taken for row numbers"
            self.warn_once("row names", opening[0][0], message)
            header = ["", *header]
        return chain(opening, lines), header

    def _rows(
        self, lines: Numbered, columns: list[str], header: list[str] | None
    ) -> Iterator[Record]:
        width = len(columns)
        for row in read_rows(lines, self.delimiter, len(header or columns)):
            cells = row.cells
            if row.fault:
                self.fault(row.line, row.fault)
            elif any(map(str.strip, cells[width:])):
                hint = "" if self.delimiter == "\t" else f" (a {self.delimiter!r} needs quotes)"
                self.fault(row.line, f"there are {len(cells)} cells for {width} columns{hint}")
            elif cells != header or width == 1:  # files that were joined repeat their header
                if len(cells) < width:
                    self.warn_once(
                        "short",
                        row.line,
                        f"there are {len(cells)} cells for {width} columns. Here and in later "
                        "rows, the last cells are taken to be empty",
                    )
                elif may_be_several_rows(cells, self.delimiter):
                    self.warn_once(
                        "quote",
                        row.line,
                        "a quote joins the next lines to this row. If they are rows of their own, "
                        'write it as a spreadsheet does: """Hello" for "Hello',
                    )
                cells += [""] * (width - len(cells))
                yield Record(row.line, dict(zip(columns, cells, strict=False)))

    def _objects(self, lines: Numbered) -> Iterator[Record]:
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

    def _utterances(self, lines: Numbered) -> Iterator[Record]:
        for number, line in self._readable(lines):
            utterance, *text = line.split(maxsplit=1)
            yield Record(number, {"id": utterance, "text": "".join(text)})

    def _readable(self, lines: Numbered) -> Numbered:
        for number, line in lines:
            if isinstance(line, Unreadable):
                self.fault(number, line.fault)
            elif line and not line.isspace():
                yield number, line


def _header(lines: list[str], field: str, format: Format | None) -> tuple[int, str] | None:
    """The last line's index and its delimiter, if it is a header with `field` and other names."""
    if field.isdecimal() and len(lines) > 1:
        return None
    found = []
    for delimiter in "\t" if format == "tsv" else DELIMITERS:
        names = list(filter(None, line_cells(lines[-1], delimiter)))
        if len(names) < 2 or field not in names:
            continue
        if delimiter == " " or field.isdecimal():  # a sentence or a row of data may have it too
            others = [name for name in names if name != field]
            usual = sum(bool(formats.USUAL_COLUMN.fullmatch(name)) for name in others)
            if not usual or 2 * (usual + 1) < len(names) or len(lines) > 1:
                continue
        above = (list(filter(None, line_cells(line, delimiter))) for line in lines[:-1])
        if not any(len(cells) >= max(len(names), 3) and could_be_header(cells) for cells in above):
            found.append((delimiter != " ", len(names), delimiter))
    return (len(lines) - 1, max(found)[2]) if found else None


def _lone_header(lines: list[str], field: str) -> tuple[int, str] | None:
    """The index and the delimiter of a header in which only `field` has a name."""
    for top, line in enumerate(lines):
        for delimiter in DELIMITERS[:3]:  # with one column, a tab leaves every comma in its cell
            if list(filter(None, line_cells(line, delimiter))) == [field]:
                return top, delimiter
    return None


def _delimiter(line: str, format: Format | None) -> str:
    return next((mark for mark in DELIMITERS[format == "csv" : 3] if mark in line), "\t")


def _no_header(lines: list[str], name: str, field: str, section: str) -> UserError:
    filled = [line for line in lines if line.strip()]
    if formats.is_other_json(filled):
        return UserError(formats.not_json_lines(name, section))
    if header := formats.table_header(lines, name):
        return _no_such_field(name, field, header)
    return NoRecords(
        f"{name} has no header with the field {field}; it starts {filled[0][:60]!r}. Give a "
        f"column's name, or its number if there is no header; for plain text, leave {section}field "
        "out."
    )


def _no_such_field(name: str, field: str, known: Iterable[Any]) -> UserError:
    fields = formats.listed(map(str, dict.fromkeys(known)))
    return UserError(f"There is no field {field} in {name}; use one of {fields}.")
