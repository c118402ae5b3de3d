"""Joining the rows of a table into texts, as the keys `group` and `order_by` ask.

Rows that are joined wrongly still get plausible bits. So a grouping is refused where the table's
other columns, or its sentence ends, speak against it.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice, pairwise
from typing import Literal

import regex

from depngram_torch.errors import UserError
from depngram_torch.io.files import MisreadInput
from depngram_torch.io.formats import join_names
from depngram_torch.io.records import Record, Records, fold_label
from depngram_torch.text.tokenizers import UNSPACED_SCRIPTS

SAMPLE_ROWS, LIVE_SAMPLE_ROWS = 5000, 50  # of a file and of a pipe, which show what a row holds
NEARLY_ALL = 0.9
BY_CHANCE = 2  # groups in which a column may show a pattern, for each in which it shows none
SENTENCE_END = re.compile(r"""[.!?…。！？؟।][\s"'”’“»«)\]」』]*$""")
REGION_COLUMN = re.compile("region|roi|segment|chunk|zone|position", re.IGNORECASE)
# In a script without spaces, a longer cell may be a sentence.
ONE_WORD = regex.compile(rf"[^\s{UNSPACED_SCRIPTS}]{{1,40}}|\S{{1,5}}")

Key = tuple[str, ...]  # a row's cells in the `group` columns
# What a column does down the rows of one group. "counts" is 1 2 3, "restarts" is 1 2 1 2 or
# subject verb subject verb, "shuffled" is 2 3 1, and "regular" is any other that never goes back.
Pattern = Literal["counts", "restarts", "shuffled", "regular", "irregular"]


@dataclass(frozen=True)
class Grouping:
    """Rows that agree in `columns` form one text. With None, each row is a text."""

    columns: tuple[str, ...] | None = None
    order_by: str | None = None
    declared: bool = True  # false if the user has not said whether rows are to be joined

    @classmethod
    def from_keys(
        cls, group: tuple[str, ...] | bool | None, order_by: str | None, field: str | None
    ) -> "Grouping":
        if group is True:
            raise UserError("group=true names no column; use group=[COLUMN], or group=[] for all.")
        columns = None if group is False else group
        if columns is not None and field is None:
            raise UserError("group= joins the rows of a table; name the text's column with field=.")
        if columns is None and order_by is not None:
            raise UserError("order_by= orders a group's rows; add group=[COLUMN], or group=[].")
        return cls(columns, order_by, group is not None)

    @property
    def fields(self) -> list[str]:
        return [*(self.columns or ()), *filter(None, [self.order_by])]


SEPARATE_ROWS = Grouping()


@dataclass(slots=True)
class Group:
    key: Key
    records: list[Record]
    texts: list[str]
    is_scattered: bool = False  # whether other rows lie between its own
    overlaps_next: bool = False  # whether a later group starts above a row that has come so far


def read_groups(
    records: Records, field: str, grouping: Grouping, split_sentences: bool
) -> Iterator[Group]:
    """The groups in the order of their first rows, and each with its rows in reading order.

    A pipe is not held in memory, so there a group's rows must be neighbours.
    """
    live = records.live
    if grouping.columns is None:
        rows = (Group((), [record], [records.text(record, field)]) for record in records)
        yield from rows if grouping.declared else _require_whole_texts(rows, records, field)
        return
    records.require_all()  # without one of its rows, a group is another text
    checker = _Checker(records, field, grouping, split_sentences)
    held: dict[Key, Group] = {}
    for key, run in groupby(records, checker.key):
        group = held.setdefault(key, Group(key, [], []))
        group.is_scattered = checker.has_seen(key)
        for record in run:
            if live and group.is_scattered:
                raise checker.error(
                    record,
                    f"{checker.describe(key)} came earlier too, and a pipe is answered as it "
                    "comes; sort the rows, or give the input as a file",
                )
            group.records.append(record)
            group.texts.append(records.text(record, field).strip())
        if live:
            checker.add(group)
            checker.check()
            yield held.pop(key)
    for group in held.values():
        checker.add(group)
    checker.check(whole_table=not live)
    last_line = 0
    for group, following in pairwise(held.values()):
        last_line = max(last_line, *(record.line for record in group.records))
        group.overlaps_next = min(record.line for record in following.records) < last_line
    yield from held.values()


class _Checker:
    """Gathers what each column does within the groups, and raises if that tells against them."""

    def __init__(self, records: Records, field: str, grouping: Grouping, split: bool) -> None:
        self.records, self.field, self.split_sentences = records, field, split
        self.columns, self.order_by = grouping.columns or (), grouping.order_by
        self._previous: list[Key] = []  # the keys of the last two rows
        self._seen: set[Key] = set()
        self._spellings: dict[Key, tuple[Key, int]] = {}  # a group's key and size, by folded key
        self._patterns: dict[str, Counter[Pattern]] = defaultdict(Counter)  # by column
        self._examples: dict[tuple[str, Pattern], Group] = {}
        self._long_groups = 0  # of several rows
        self._doubtful: Group | None = None  # scattered, and not plainly one text in this order

    def key(self, record: Record) -> Key:
        key = tuple(self.records.label(record, name) for name in self.columns)
        # A cell that was merged with those below is saved on its first row only.
        if self._previous and "" in key and self.records.text(record, self.field).strip():
            *earlier, above = self._previous
            lost = [
                n for n, new, old in zip(self.columns, key, above, strict=True) if old and not new
            ]
            continues = all(new in ("", old) for new, old in zip(key, above, strict=True))
            if lost and continues and (earlier != [above] or not any(key)):
                raise self.error(record, f"{lost[0]} is empty; fill it in on every row")
        self._previous = [*self._previous[-1:], key]
        return key

    def has_seen(self, key: Key) -> bool:
        seen = key in self._seen
        self._seen.add(key)
        return seen

    def add(self, group: Group) -> None:
        """Puts its rows in order, or else notes what its columns do."""
        self._check_spelling(group)
        if self.order_by is not None:
            self._sort(group, self.order_by)
        elif len(group.records) > 1:
            self._long_groups += 1
            for column in _other_columns(group, self.records, self.field):
                pattern = _find_pattern(group, column)
                self._patterns[column][pattern] += 1
                self._examples.setdefault((column, pattern), group)
            repeats = 2 * len(set(group.texts)) <= len(group.texts)
            ends_early = any(map(SENTENCE_END.search, list(filter(None, group.texts))[:-1]))
            if group.is_scattered and (repeats or ends_early):
                self._doubtful = self._doubtful or group

    def check(self, whole_table: bool = False) -> None:
        # A column that counts each group's rows vouches for them. Of one group, a row's id would.
        counted = any(found.keys() == {"counts"} for found in self._patterns.values())
        if counted and (self._long_groups > 1 or not whole_table):
            return
        for column, group in self._columns_with("restarts") if self.columns else ():
            self._check_restarts(group, column)
        for column, group in () if counted else self._columns_with("shuffled"):
            raise self.error(
                group.records[0],
                f"the rows of {self.describe(group.key)} are not in the order of {column}. "
                f"Add order_by={column}, or name a column that numbers them as they are read",
            )
        if not counted and (apart := self._doubtful):
            raise self.error(
                apart.records[0],
                f"the rows of {self.describe(apart.key)} lie apart, and do not read as one text. "
                "Add order_by=COLUMN, or add to group the column that tells the texts apart",
            )

    def _columns_with(self, pattern: Pattern) -> list[tuple[str, Group]]:
        """Each with an example, the numeric ones first. Any column has a pattern by chance."""
        found = [
            (column, self._examples[column, pattern])
            for column, counts in self._patterns.items()
            if counts[pattern] > BY_CHANCE * counts["irregular"]
        ]
        return sorted(found, key=lambda pair: _parse_number(_cells(pair[1], pair[0])[0]) is None)

    def _check_restarts(self, group: Group, column: str) -> None:
        starts = _find_restarts(_cells(group, column))
        if self.split_sentences and any(SENTENCE_END.search(group.texts[at - 1]) for at in starts):
            return  # it numbers the words of a sentence, or of a line
        more = _separating_columns(group, starts, _other_columns(group, self.records, self.field))
        raise self.error(
            group.records[starts[0]],
            f"{column} starts again within {self.describe(group.key)}, so two texts would run "
            f"together. Name every column that tells them apart, as in "
            f"{_spell_group([*self.columns, *(more or ['COLUMN'])])}; or if they are one text, add "
            "order_by=COLUMN, which numbers its rows",
        )

    def _check_spelling(self, group: Group) -> None:
        """Keys such as 1 and 1.0 are one group's. So are aB and Ab, if either has a single row."""
        earlier, size = self._spellings.setdefault(
            tuple(map(fold_label, group.key)), (group.key, len(group.records))
        )
        by_case = str(earlier).casefold() == str(group.key).casefold()
        if earlier != group.key and (not by_case or min(size, len(group.records)) == 1):
            fault = f"{self.describe(group.key)} is {self.describe(earlier)} on an earlier row"
            raise self.error(group.records[0], f"{fault}; spell the two alike, or less alike")

    def _sort(self, group: Group, column: str) -> None:
        rows: dict[float, tuple[Record, str]] = {}
        for record, text in zip(group.records, group.texts, strict=True):
            cell = self.records.cell(record, column)
            number = _parse_number(
                cell.replace(",", ".") if self.records.delimiter == ";" else cell
            )
            if number is None:
                raise self.error(record, f"{column} is {cell!r:.40}, but order_by needs a number")
            if number in rows:
                raise self.error(
                    record,
                    f"{column} is {cell} for the second time within {self.describe(group.key)}; "
                    "add to group the column that tells the texts apart, or order by another",
                )
            rows[number] = record, text
        group.records = [rows[number][0] for number in sorted(rows)]
        group.texts = [rows[number][1] for number in sorted(rows)]

    def describe(self, key: Key) -> str:
        pairs = (f"{name}={cell[:40]}" for name, cell in zip(self.columns, key, strict=True))
        return join_names(pairs) or "the table"

    def error(self, record: Record, message: str) -> MisreadInput:
        return MisreadInput(f"{self.records.place(record.line)}: {message}.")


def _require_whole_texts(rows: Iterator[Group], records: Records, field: str) -> Iterator[Group]:
    """Passes single rows through, and raises if the first of them are words or regions."""
    sample = Group((), [], [])
    for row in islice(rows, LIVE_SAMPLE_ROWS if records.live else SAMPLE_ROWS):
        if text := row.texts[0].strip():
            sample.records += row.records
            sample.texts.append(text)
        yield row
    texts, columns = sample.texts, _other_columns(sample, records, field)
    ends = [at for at, text in enumerate(texts, 1) if SENTENCE_END.search(text)]
    if len(texts) > 2 and len(ends) <= len(texts) / 2:
        counters = [c for c in columns if _find_pattern(sample, c) == "restarts"]
        cuts = [_find_restarts(_cells(sample, c)) for c in counters]
        cuts = [*sorted(cuts, key=len, reverse=True), [at for at in ends if at < len(texts)]]
        found = next(filter(None, (_separating_columns(sample, cut, columns) for cut in cuts)), [])
        words = sum(bool(ONE_WORD.fullmatch(text)) for text in texts) > NEARLY_ALL * len(texts)
        is_numbered = any(REGION_COLUMN.match(str(column)) for column in counters)
        regions = found and (len(ends) > 1 or is_numbered)
        if regions or (words and (len(texts) > 4 or ends)):
            remedy = _spell_group(found or ["COLUMN"] * bool(columns))
            raise MisreadInput(
                f"{records.name} has a {'word' if words else 'region'} on each row, and each would "
                f"be scored as the start of a sentence. To join them, add {remedy}, with "
                "split_sentences=true for a story; to score each with no context, add group=false."
            )
    yield from rows


def _other_columns(group: Group, records: Records, field: str) -> list[str]:
    keys = group.records[0].values if group.records else ()
    return [key for key in keys if key != records.field_name(field)]


def _cells(group: Group, column: str) -> list[str]:
    return [str(record.values.get(column, "")).strip() for record in group.records]


def _parse_number(cell: str) -> float | None:
    try:
        number = float(cell)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _find_restarts(cells: list[str]) -> list[int]:
    """The rows at which a column comes back to its first value."""
    return [at for at in range(1, len(cells)) if cells[at] == cells[0] != cells[at - 1]]


def _find_pattern(group: Group, column: str) -> Pattern:
    cells = _cells(group, column)
    steps = [cell for cell, _ in groupby(cells)]  # a region's number may stand on each of its words
    runs = [steps[a:b] for a, b in pairwise([0, *_find_restarts(steps), len(steps)])]
    numbers = {cell: number for cell in steps if (number := _parse_number(cell)) is not None}
    is_numeric = numbers.keys() == set(steps)
    if is_numeric:
        orderly = all(numbers[a] < numbers[b] for run in runs for a, b in pairwise(run))
    else:
        orderly = all(len(set(run)) == len(run) and run[-1] == steps[-1] for run in runs)
    if len(runs) > 1:
        is_flag = len(set(steps)) == 2 and len(steps) < len(cells)  # as in 0 0 1 0 1
        return "restarts" if orderly and len(runs[-1]) > 1 and not is_flag else "irregular"
    is_position = is_numeric and len(numbers) == len(cells) and min(numbers.values()) in (0, 1)
    if orderly:
        return "counts" if is_position else "regular"
    if not is_position or max(numbers.values()) > len(cells):
        return "irregular"
    # Regions may be numbered by their role, and come in another order in one condition.
    is_whole = SENTENCE_END.search(group.texts[-1]) and not group.is_scattered
    return "regular" if is_whole else "shuffled"


def _separating_columns(group: Group, starts: list[int], columns: Sequence[str]) -> list[str]:
    """The columns that change only at the rows `starts`, if they mark nearly all of those."""
    after_end = sum(bool(SENTENCE_END.search(group.texts[at - 1])) for at in starts)
    if after_end < len(starts) / 2 and any(map(SENTENCE_END.search, group.texts)):
        return []  # these are not where its texts start
    found = []
    marked: set[int] = set()
    for column in columns:
        cells = _cells(group, column)
        changes = {at for at in range(1, len(cells)) if cells[at] != cells[at - 1]}
        if changes - marked and changes <= set(starts):
            found.append(column)
            marked |= changes
    return found if len(marked) >= NEARLY_ALL * len(starts) else []


def _spell_group(columns: Sequence[str]) -> str:
    return f"'group=[{','.join(' '.join(str(name).split()) for name in columns)}]'"
