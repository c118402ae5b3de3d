"""A CoNLL-U sentence with all that its file says: comments, words, ranges and empty nodes."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from operator import attrgetter
from unicodedata import normalize

from depngram_torch.io.files import format_ending

COLUMNS = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
SENT_ID = re.compile(r"#\s*sent_id(?:\s*=\s*|\s+|$)(.*)")
TEXT = re.compile(r"#\s*text\s*=\s*(.*)")
NO_SPACE = "SpaceAfter=No"

_cells = attrgetter(*COLUMNS)


@dataclass(slots=True)
class Row:
    """A word, a range such as 2-3 for a multiword token, or an empty node such as 4.1."""

    id: str
    form: str
    lemma: str = "_"
    upos: str = "_"
    xpos: str = "_"
    feats: str = "_"
    head: str = "_"
    deprel: str = "_"
    deps: str = "_"
    misc: str = "_"
    extra: dict[str, str] | None = None  # the cells of any other columns, by their names
    line: int = field(default=0, compare=False)

    def __str__(self) -> str:
        return "\t".join(_cells(self))

    def copy(self) -> "Row":
        return Row(*_cells(self), self.extra and dict(self.extra), self.line)  # type: ignore[call-arg]

    @property
    def attributes(self) -> list[str]:
        """Those of MISC, such as `Gloss=dog`."""
        return [] if self.misc == "_" else self.misc.split("|")

    @attributes.setter
    def attributes(self, values: list[str]) -> None:
        self.misc = "|".join(values) or "_"

    def add_attributes(self, cells: Mapping[str, str]) -> None:
        """Puts cells that have no column into MISC, with commas for their bars."""
        new = [f"{name}={cell.replace('|', ',')}" for name, cell in cells.items() if cell != "_"]
        self.attributes += new

    @property
    def space_after(self) -> bool:
        return NO_SPACE not in self.misc

    @space_after.setter
    def space_after(self, value: bool) -> None:
        if value != self.space_after:
            others = [attribute for attribute in self.attributes if attribute != NO_SPACE]
            self.attributes = others if value else [*others, NO_SPACE]


@dataclass(slots=True)
class ConlluSentence:
    comments: list[str] = field(default_factory=list)  # whole lines, with their #
    rows: list[Row] = field(default_factory=list)
    header: tuple[str, ...] = ()  # the columns that the file's `# global.columns` names
    source: str = ""  # the file's name
    line: int = 0  # where it starts, from 1
    number: int = 0  # its place among the file's sentences, from 1

    def __str__(self) -> str:
        """In CoNLL-U's ten columns, without the closing blank line."""
        return "\n".join([*self.comments, *map(str, self.rows)])

    def copy(self) -> "ConlluSentence":
        return replace(self, comments=list(self.comments), rows=[row.copy() for row in self.rows])

    @property
    def words(self) -> list[Row]:
        return [row for row in self.rows if row.id.isdigit()]

    @property
    def empty_nodes(self) -> list[Row]:
        return [row for row in self.rows if "." in row.id]

    def tokens(self) -> Iterator[Row]:
        """The rows that spell the text: multiword tokens, and the words outside them."""
        covered = 0
        for row in self.rows:
            if "-" in row.id:
                covered = int(row.id.partition("-")[2])
                yield row
            elif row.id.isdigit() and int(row.id) > covered:
                yield row

    @property
    def sent_id(self) -> str | None:
        return self.last_value(SENT_ID)

    @property
    def text(self) -> str | None:
        return self.last_value(TEXT)

    @property
    def is_conllu(self) -> bool:
        """As opposed to CoNLL-X, which has the same ten columns but other rules for them."""
        if format_ending(self.source) in (".conll", ".conllx"):
            return False
        return ".conllu" in self.source.lower() or bool(self.header or self.sent_id or self.text)

    def last_value(self, pattern: re.Pattern[str]) -> str | None:
        """The first group of the last comment that matches."""
        return next((m[1] for m in map(pattern.match, reversed(self.comments)) if m), None)

    def spelt_text(self) -> str:
        """The text that the tokens and their `SpaceAfter=No` give."""
        return "".join(row.form + " " * row.space_after for row in self.tokens()).strip()

    def take_spaces_from(self, text: str) -> bool:
        """Sets `SpaceAfter` as in `text`. If the tokens do not spell it, only returns False."""
        rest, gaps = normalize("NFC", text), []
        for row in (tokens := list(self.tokens())):
            if not rest.startswith(form := normalize("NFC", row.form)):
                return False
            gaps.append(rest[len(form) : len(form) + 1].isspace())
            rest = rest[len(form) :].lstrip()
        if rest or text[-1:].isspace():
            return False
        for row, gap in zip(tokens[:-1], gaps, strict=False):
            row.space_after = gap
        return True

    def place(self, line: int | None = None) -> str:
        """For a message."""
        name = self.sent_id or self.number
        return f"{self.source}, line {line or self.line} (sentence {name!s:.100})"

    def fault(self, what: str, line: int | None = None) -> str:
        return f"{self.place(line)}: {what}. Mend or remove that sentence."


def comment_name(comment: str) -> str:
    """The name in `# name = value`; empty for any other comment."""
    name, equals, _ = comment[1:].partition("=")
    return name.strip() if equals else ""
