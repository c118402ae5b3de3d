"""Treebanks in columns: CoNLL-U, CoNLL-U Plus, CoNLL-X, CoNLL-2009 and CoreNLP's output."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from sys import intern
from unicodedata import normalize

from depngram_torch.errors import UserError
from depngram_torch.io.conll import (
    ANY_ID,
    COLUMNS,
    CONLL_2009,
    DEPREL,
    DEPS,
    FORM,
    HEAD,
    HEAD_NUMBER,
    ID,
    LEMMA,
    MISC,
    NAMES,
    UPOS,
    XPOS,
    other_columns,
    split_row,
)
from depngram_torch.text.preprocessing import Preprocessing, without_punctuation
from depngram_torch.text.sentence import NO_HEAD, Sentence, with_one_root, word_in_cycle
from depngram_torch.text.tokenizers import ASCII_SPACE

logger = logging.getLogger(__name__)

COLUMN_NAMES = re.compile(r"\s*#\s*global\.columns\s*=(.*)")
NAME_THEM = " (other columns need a first line such as `# global.columns = ID FORM HEAD`)"
SENTENCE_ID = re.compile(r"#\s*sent_id\s*=?\s*(.+)")
CONLL_X_NAME = re.compile(r"\.conllx?(\.(gz|bz2|xz))?$", re.IGNORECASE)
READING = re.compile(r"(?:^|\|)Reading=([^|]+)")


def read_conll(lines: Iterable[str], name: str, preprocessing: Preprocessing) -> Iterator[Sentence]:
    """One sentence a block. In `Sentence.block`, every row is in CoNLL-U's ten columns."""
    warned = False
    for block in _blocks(lines, name):
        sentence = block.sentence(preprocessing)
        if sentence.given_heads.count(0) > 1:
            # CoNLL-X allows several roots. CoNLL-U, which is known by its `sent_id`, does not.
            if any(map(SENTENCE_ID.match, block.lines)) and not CONLL_X_NAME.search(name):
                raise block.error("several words have HEAD 0; a tree has one root")
            if not warned:
                logger.warning(
                    f"{block.place()}: several words have HEAD 0. "
                    "Here and in later sentences, the first of them takes the others."
                )
            warned = True
            sentence.heads = sentence.heads and with_one_root(sentence.heads)
            sentence.partial_heads = sentence.partial_heads and with_one_root(
                sentence.partial_heads
            )
        yield without_punctuation(sentence) if preprocessing.drop_punctuation else sentence


def _blocks(lines: Iterable[str], name: str) -> Iterator["_Block"]:
    block = _Block(name, 1, None)
    for number, raw in enumerate(lines, 1):
        if line := raw.strip(ASCII_SPACE):
            block.add(line, number)
        elif block.rows:
            yield block
            block = _Block(name, block.count + 1, block.columns)
    if block.rows:
        yield block
    elif any(not line.startswith("#") for line in block.lines):
        raise block.error("the file ends before the sentence's first word")


class _Block:
    """The lines of the file's `count`-th sentence."""

    def __init__(self, name: str, count: int, columns: Sequence[str] | None) -> None:
        self.name = name
        self.columns = columns  # the file's: `NAMES`, or others; None until its first row
        self.count = count
        self.start = 0
        self.lines: list[str] = []
        self.rows: list[list[str]] = []  # of words alone
        self.row_lines: list[int] = []

    def add(self, line: str, number: int) -> None:
        self.start = self.start or number
        fields = split_row(line)
        # Where the word comes first, it may itself be a #.
        if line[0] == "#" and not self._has_word_first(fields, line):
            self._comment(line, number)
            return
        if self.columns is None:
            self.columns = other_columns(fields) or NAMES
        fields = self._in_conllu(fields, "\t" in line, number)
        if fields[DEPS].isdigit():  # CoNLL-X's PHEAD and PDEPREL, which CoNLL-U has no place for
            fields[DEPS] = fields[MISC] = "_"
        expected = str(len(self.rows) + 1)
        if fields[ID] == expected:
            self.rows.append(fields)
            self.row_lines.append(number)
        elif fields[ID].isdigit() or not ANY_ID.fullmatch(fields[ID]):
            hint = "; a blank line must part sentences" if fields[ID] == "1" else ""
            raise self.error(f"expected ID {expected}, found {fields[ID]!r:.30}{hint}", number)
        self.lines.append("\t".join(fields))

    def _has_word_first(self, fields: list[str], line: str) -> bool:
        columns = self.columns or NAMES
        return columns[0] == "FORM" and len(fields) == len(columns) and " = " not in line

    def _comment(self, line: str, number: int) -> None:
        if not (header := COLUMN_NAMES.match(line)):
            self.lines.append(line)
            return
        self.columns = tuple(header[1].upper().split())
        if "FORM" not in self.columns:
            raise UserError(f"{self.name}, line {number}: name the column of the words FORM.")
        if self.columns == NAMES:  # otherwise the line would be untrue of the rows that are kept
            self.lines.append(line)

    def _in_conllu(self, fields: list[str], has_tabs: bool, number: int) -> list[str]:
        """A row in CoNLL-U's ten columns."""
        columns = self.columns or NAMES
        if columns == NAMES and has_tabs and len(fields) > DEPREL:  # CoNLL-X may omit its last two
            fields += ["_"] * (COLUMNS - len(fields))
        elif columns == CONLL_2009:  # which has one more column for each predicate
            del fields[len(columns) :]
        if len(fields) != len(columns):
            hint = "" if self.rows or self.count > 1 or columns != NAMES else NAME_THEM
            fault = f"expected {len(columns)} tab-separated columns, found {len(fields)}{hint}"
            raise self.error(fault, number)
        if columns == NAMES:
            return fields
        named = {"ID": str(len(self.rows) + 1)} | dict(zip(columns, fields, strict=True))
        return [named.get(name, "_") for name in NAMES]

    def sentence(self, preprocessing: Preprocessing) -> Sentence:
        words = [intern(row[FORM]) for row in self.rows]
        asked, other = (UPOS, XPOS) if preprocessing.tag_column == "upos" else (XPOS, UPOS)
        heads = self._heads()
        partial = heads is not None and NO_HEAD in heads
        return Sentence(
            words,
            preprocessing.tokens(self._spellings(preprocessing.column, words)),
            self.start,
            tags=self._column(asked) or self._column(other),
            heads=None if partial else heads,
            partial_heads=heads if partial else None,
            labels=self._column(DEPREL),
            readings=self._readings(),
            block=self.lines,
        )

    def place(self, line: int | None = None) -> str:
        ids = (match[1] for match in map(SENTENCE_ID.match, self.lines) if match)
        return f"{self.name}, line {line or self.start} (sentence {next(ids, self.count)!s:.100})"

    def error(self, fault: str, line: int | None = None) -> UserError:
        return UserError(f"{self.place(line)}: {fault}. Mend or remove that sentence.")

    def _column(self, index: int) -> list[str] | None:
        values = [intern(row[index]) for row in self.rows]
        return None if values.count("_") == len(values) else values

    def _spellings(self, column: str, words: list[str]) -> list[str]:
        if column == "form":
            return words
        if column == "lemma":
            return [row[FORM if row[LEMMA] == "_" else LEMMA] for row in self.rows]
        if tags := self._column(UPOS if column == "upos" else XPOS):
            return tags
        raise UserError(f"{self.place()}: {column.upper()} is empty; choose another data.column.")

    def _heads(self) -> list[int] | None:
        column = self._column(HEAD)
        if column is None:
            return None
        for head, row, line in zip(column, self.rows, self.row_lines, strict=True):
            if head != "_" and (not HEAD_NUMBER.fullmatch(head) or int(head) > len(column)):
                fault = f"HEAD {head!r:.30} is not a number from 0 to {len(column)}"
                hint = ""
                if head.isdigit():
                    hint = ", the words before the next blank line"
                elif any(" " in cell for cell in row[:MISC]):
                    hint = "; the row has spaces, perhaps where tabs belong"
                raise self.error(fault + hint, line)
        heads = [NO_HEAD if head == "_" else int(head) for head in column]
        if word := word_in_cycle(heads):
            raise self.error(f"word {word} is its own ancestor", self.row_lines[word - 1])
        return heads

    def _readings(self) -> list[str] | None:
        """A word with no reading of its own is read as it is written."""
        found = [READING.search(row[MISC]) for row in self.rows]
        if not any(found):
            return None
        pairs = zip(found, self.rows, strict=True)
        return [intern(normalize("NFC", m[1] if m else row[FORM])) for m, row in pairs]
