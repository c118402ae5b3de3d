"""Treebanks in columns: CoNLL-U, CoNLL-U Plus, CoNLL-X, CoNLL-2009 and CoreNLP's output."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise
from sys import intern
from unicodedata import normalize

from depngram_torch.errors import UserError
from depngram_torch.text.files import NotText
from depngram_torch.text.preprocessing import Preprocessing, without_punctuation
from depngram_torch.text.sentence import NO_HEAD, Sentence, with_one_root, word_in_cycle
from depngram_torch.text.tokenizers import ASCII_SPACE, split_words

logger = logging.getLogger(__name__)

ID, FORM, LEMMA, UPOS, XPOS, FEATS, HEAD, DEPREL, DEPS, MISC = range(10)
COLUMNS = 10
NAMES = ("ID", "FORM", "LEMMA", "UPOS", "XPOS", "FEATS", "HEAD", "DEPREL", "DEPS", "MISC")
CORENLP = ("ID", "FORM", "LEMMA", "XPOS", "NER", "HEAD", "DEPREL")
CONLL_2009 = ("ID", "FORM", "LEMMA", "", "XPOS", "", "FEATS", "", "HEAD", "", "DEPREL", "")
COLUMN_NAMES = re.compile(r"\s*#\s*global\.columns\s*=(.*)")
NAME_THEM = " (other columns need a first line such as `# global.columns = ID FORM HEAD`)"
CSV_ROW = re.compile(r'"?[0-9]+"?([,;])(?:[^\s,;]*\1){4}')  # a spreadsheet saved it
OPENING_LINES = 40  # of plain text, which are checked for being a table
TAG = re.compile(r"[^a-z\x80-\U0010ffff]+|[BIESLU]-\S+")
ANY_ID = re.compile(r"[0-9]+(?:[-.][0-9]+)?")  # a word, a range or an empty node
HEAD_NUMBER = re.compile(r"[0-9]{1,9}")
SENTENCE_ID = re.compile(r"#\s*sent_id\s*=?\s*(.+)")
CONLL_X_NAME = re.compile(r"\.conllx?(\.(gz|bz2|xz))?$", re.IGNORECASE)
READING = re.compile(r"(?:^|\|)Reading=([^|]+)")


def is_row(line: str) -> bool:
    """Whether a line is a CoNLL row, rather than text that starts with a number."""
    fields = _fields(line[:10_000].strip(ASCII_SPACE))
    if len(fields) < len(CORENLP) or not ANY_ID.fullmatch(fields[ID]):
        return False
    if _other_columns(fields):
        return "\t" in line or fields[ID] == "1"
    if len(fields) <= DEPREL:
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


def refusing_rows(lines: Iterator[str], name: str, live: bool = False) -> Iterator[str]:
    """Passes plain text through, and raises if it turns out to be a table with a word a row.

    The opening lines are held back until they are checked, unless the text is `live`, as a pipe's.
    """
    opening = []
    for line in islice(lines, OPENING_LINES):
        opening.append(line)
        if live:
            yield line
    if number := _first_row(opening):
        raise _not_text(name, number)
    yield from () if live else opening
    last_row = -1
    for number, line in enumerate(lines, len(opening) + 1):
        if line[:1].isdigit() and is_row(line):
            if last_row == number - 1:
                raise _not_text(name, last_row)
            last_row = number
        yield line


def _not_text(name: str, line: int) -> NotText:
    return NotText(
        f"{name}, line {line}: this is a row of columns, not a sentence. CoNLL has tabs between "
        "its columns, and only comments above them. For other columns, start the file with a line "
        "that names each, such as `# global.columns = FORM XPOS NER`; or give one sentence a line."
    )


def _first_row(lines: list[str]) -> int | None:
    """The number of the first of these lines that is a row, if they have a table in them."""
    filled = {n: line.strip() for n, line in enumerate(lines, 1) if line.strip() not in ("", "EOS")}
    filled |= {
        n: row.string.replace(row[1], "\t") for n in filled if (row := CSV_ROW.match(filled[n]))
    }
    if number := next((n for n, line in filled.items() if "\t" in line and is_row(line)), None):
        return number
    rows = {n: _fields(line[:10_000]) for n, line in filled.items() if not line.startswith("#")}
    [(width, alike)] = Counter(map(len, rows.values())).most_common(1) or [(0, 0)]
    if width < 2 or alike < max(2, 0.8 * len(rows)):
        return None
    rows = {number: row for number, row in rows.items() if len(row) == width}
    first, *others = columns = list(zip(*rows.values(), strict=True))
    if any(" " in cell for column in columns for cell in column):  # such as an id and a sentence
        return None
    tags = [column for column in others if all(map(TAG.fullmatch, column))]
    worded = not all(TAG.fullmatch(cell) for column in columns for cell in column)
    tagged = worded and any(cell.isupper() for column in tags for cell in column)
    ids = [int(cell) for cell in first if HEAD_NUMBER.fullmatch(cell)]
    numbered = ids[:2] in ([0, 1], [1, 2]) and all(map(ANY_ID.fullmatch, first))
    gaps = sum(later - earlier > 1 for earlier, later in pairwise([*rows, len(lines) + 1]))
    in_blocks = 0 < gaps <= len(rows) / 2  # blank lines part sentences of several words
    if all("\t" in filled[number] for number in rows):
        is_table = numbered or tagged or in_blocks
    else:
        is_table = tagged and (in_blocks or (numbered and width > 3))
    return min(rows) if is_table else None


def _other_columns(fields: Sequence[str]) -> Sequence[str] | None:
    """The names of a row's columns, if it is CoreNLP's or CoNLL-2009's."""
    if len(fields) == len(CORENLP):
        _, _, _, tag, entity, head, label = fields
        parsed = HEAD_NUMBER.fullmatch(head) and label[0].isalpha()
        if (parsed or head == label == "_") and TAG.fullmatch(tag) and TAG.fullmatch(entity):
            return CORENLP
    if len(fields) < len(CONLL_2009) or "_" not in fields or fields[HEAD].isdigit():
        return None
    return CONLL_2009 if HEAD_NUMBER.fullmatch(fields[CONLL_2009.index("HEAD")]) else None


def _fields(line: str) -> list[str]:
    if "\t" not in line:  # an editor turned the tabs into spaces
        return split_words(line)
    fields = line.split("\t")
    if " " in line or "" in fields:
        return [field.strip(ASCII_SPACE) or "_" for field in fields]
    return fields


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
        fields = _fields(line)
        # Where the word comes first, it may itself be a #.
        if line[0] == "#" and not self._has_word_first(fields, line):
            self._comment(line, number)
            return
        if self.columns is None:
            self.columns = _other_columns(fields) or NAMES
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
