"""CoNLL-U and CoNLL-X."""

import logging
import re
from collections.abc import Iterable, Iterator
from sys import intern
from unicodedata import normalize

from depngram_torch.errors import UserError
from depngram_torch.text.preprocessing import Preprocessing, without_punctuation
from depngram_torch.text.sentence import Sentence, with_one_root, word_in_cycle
from depngram_torch.text.tokenizers import ASCII_SPACE, split_words

logger = logging.getLogger(__name__)

ID, FORM, LEMMA, UPOS, XPOS, FEATS, HEAD, DEPREL, DEPS, MISC = range(10)
COLUMNS = 10
ANY_ID = re.compile(r"[0-9]+(?:[-.][0-9]+)?")  # a word, a range or an empty node
HEAD_NUMBER = re.compile(r"[0-9]{1,9}")
SENTENCE_ID = re.compile(r"#\s*sent_id\s*=?\s*(.+)")
READING = re.compile(r"(?:^|\|)Reading=([^|]+)")


def is_row(line: str) -> bool:
    """Whether a line is a CoNLL row, rather than text that starts with a number."""
    fields = _fields(line[:10_000].strip(ASCII_SPACE))
    if len(fields) <= DEPREL or not ANY_ID.fullmatch(fields[ID]):
        return False
    numbered = bool(HEAD_NUMBER.fullmatch(fields[HEAD]))
    if "\t" not in line:
        return len(fields) == COLUMNS and "_" in fields and (numbered or fields[HEAD] == "_")
    return "\t_" in line or (numbered and fields[ID] == "1" and len(fields) in (8, COLUMNS))


def read_conll(lines: Iterable[str], name: str, preprocessing: Preprocessing) -> Iterator[Sentence]:
    """One sentence a block. In `Sentence.block`, every row is in CoNLL-U's ten columns."""
    warned = False
    for block in _blocks(lines, name):
        sentence = block.sentence(preprocessing)
        if sentence.heads and sentence.heads.count(0) > 1:
            # CoNLL-X, which has no comments, allows several roots.
            if any(line.startswith("#") for line in block.lines):
                raise block.error("several words have HEAD 0; a tree has one root")
            if not warned:
                logger.warning(
                    f"{block.place()}: several words have HEAD 0. "
                    "Here and in later sentences, the first of them takes the others."
                )
            warned = True
            sentence.heads = with_one_root(sentence.heads)
        yield without_punctuation(sentence) if preprocessing.drop_punctuation else sentence


def _fields(line: str) -> list[str]:
    if "\t" not in line:  # an editor turned the tabs into spaces
        return split_words(line)
    fields = line.split("\t")
    if " " in line or "" in fields:
        return [field.strip(ASCII_SPACE) or "_" for field in fields]
    return fields


def _blocks(lines: Iterable[str], name: str) -> Iterator["_Block"]:
    block = _Block(name, 1)
    for number, raw in enumerate(lines, 1):
        if line := raw.strip(ASCII_SPACE):
            block.add(line, number)
        elif block.rows:
            yield block
            block = _Block(name, block.count + 1)
    if block.rows:
        yield block
    elif any(not line.startswith("#") for line in block.lines):
        raise block.error("the file ends before the sentence's first word")


class _Block:
    """The lines of the file's `count`-th sentence."""

    def __init__(self, name: str, count: int) -> None:
        self.name = name
        self.count = count
        self.start = 0
        self.lines: list[str] = []
        self.rows: list[list[str]] = []  # of words alone
        self.row_lines: list[int] = []

    def add(self, line: str, number: int) -> None:
        self.start = self.start or number
        if line.startswith("#"):
            self.lines.append(line)
            return
        fields = _fields(line)
        if "\t" in line and DEPREL < len(fields) < COLUMNS:  # CoNLL-X may omit its last two
            fields += ["_"] * (COLUMNS - len(fields))
        if len(fields) != COLUMNS:
            raise self.error(f"expected 10 tab-separated columns, found {len(fields)}", number)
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

    def sentence(self, preprocessing: Preprocessing) -> Sentence:
        words = [intern(row[FORM]) for row in self.rows]
        asked, other = (UPOS, XPOS) if preprocessing.tag_column == "upos" else (XPOS, UPOS)
        return Sentence(
            words,
            preprocessing.tokens(self._spellings(preprocessing.column, words)),
            self.start,
            tags=self._column(asked) or self._column(other),
            heads=self._heads(),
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
        for head, line in zip(column, self.row_lines, strict=True):
            if not HEAD_NUMBER.fullmatch(head) or int(head) > len(column):
                raise self.error(f"HEAD {head!r:.30} is not a number from 0 to {len(column)}", line)
        heads = list(map(int, column))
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
