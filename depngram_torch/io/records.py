"""Records: values by field, such as the rows of a table or dictionaries from Python."""

import logging
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from numbers import Real
from typing import Any
from unicodedata import normalize

from depngram_torch.errors import UserError
from depngram_torch.io import formats, tables
from depngram_torch.io.files import MisreadInput
from depngram_torch.io.tables import OPENING_LINES

logger = logging.getLogger(__name__)

NAMED_FAULTS = 10  # later ones are only counted
REMEMBERED_LABELS = 100_000
MISSING = object()
SURROGATE = re.compile("[\ud800-\udfff]")  # half a character, which JSON's escapes allow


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
        self.live = False  # whether they come through a pipe
        self.columns: list[str] | None = None  # None if each record has keys of its own
        self.delimiter = "\t"
        self._records: Iterator[Record] = iter(())
        self._field_names: dict[str, str] = {}  # as the input spells them
        self._first_fault = ""
        self._needs_all = False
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

    def field_name(self, field: str) -> str:
        """The input's own spelling of a field that was asked for."""
        return self._field_names.get(field, field)

    def value(self, record: Record, field: str) -> Any:
        return record.get(self.field_name(field))

    def text(self, record: Record, field: str) -> str:
        """The text in a field. It is empty for a null, and after a warning for what is no text."""
        text = self._text(record, field)
        self._field, self._has_text = field, self._has_text or bool(text.strip())
        return text

    def _text(self, record: Record, field: str) -> str:
        value = self.value(record, field)
        if isinstance(value, str):
            return value if value.isascii() else SURROGATE.sub("\ufffd", value)
        if isinstance(value, Real) and not isinstance(value, bool):  # such as the word 1984
            return "" if isinstance(value, float) and math.isnan(value) else str(value)
        if value is MISSING:
            self.fault(record.line, f"there is no {field}", "taken to have no words")
        elif value is not None:
            self.fault(record.line, f"{field} is {value!r:.40}, not text", "taken to have no words")
        return ""

    def cell(self, record: Record, field: str) -> str:
        """A value as text, without the spaces around it. It is empty for a null."""
        value = self.value(record, field)
        is_null = value is None or value is MISSING or (type(value) is float and math.isnan(value))
        return "" if is_null else normalize("NFC", str(value).strip())

    def label(self, record: Record, field: str) -> str:
        """A value by which records are grouped. A likely misspelling of one gets a warning."""
        label = self.cell(record, field)
        loose = field, fold_label(label)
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

    def place(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"

    def warn_once(self, kind: str, line: int, message: str) -> None:
        """Only the first warning of each `kind` is given."""
        if kind not in self._warned and not self.quiet:
            self._warned.add(kind)
            logger.warning(f"{self.place(line)}: {message}.")

    def require_all(self) -> None:
        """Makes a bad record an error, even one that has been read already."""
        self._needs_all = True
        if self._first_fault:
            raise MisreadInput(f"{self._first_fault}; mend or remove it, as a group may need it.")

    def fault(self, line: int, fault: str, fate: str = "left out") -> None:
        self._first_fault = self._first_fault or f"{self.place(line)}: {fault}"
        if self._needs_all:
            self.require_all()
        self.faults += 1
        if self.faults <= NAMED_FAULTS and not self.quiet:
            logger.warning(f"{self.place(line)}: {fault}, so the record is {fate}.")

    def _take(self, records: Iterator[Record], fields: Sequence[str]) -> None:
        """Go on with `records`, unless none of the first has one of the `fields`."""
        opening, lacking = [], list(fields)
        for record in islice(records, OPENING_LINES):
            opening.append(record)
            if not (lacking := [field for field in lacking if record.get(field) is MISSING]):
                break
        if opening:
            self._match_fields(
                lacking, {str(key): 0 for record in opening for key in record.values}
            )
        self._records = chain(opening, records)

    def _match_fields(self, fields: Iterable[str], names: Collection[str]) -> None:
        for field in fields:
            if not (found := tables.match_field(field, names)):
                raise no_such_field(self.name, field, names)
            if len(found) > 1:
                raise UserError(f"{self.name} has several columns called {field}; keep one.")
            self._field_names[field] = found[0]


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


def fold_label(label: str) -> str:
    """What is left of a label without the slips of typing and of spreadsheets."""
    return tables.fold_spelling(label).removesuffix(".0").rstrip(".")


def no_such_field(name: str, field: str, known: Iterable[Any]) -> UserError:
    fields = formats.join_names(map(str, dict.fromkeys(known)))
    return UserError(f"There is no field {field} in {name}; use one of {fields}.")
