"""The columns of CoNLL files, and how to tell their rows from text."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from string import whitespace

from depngram_torch.io.files import MisreadInput

NAMES = ("ID", "FORM", "LEMMA", "UPOS", "XPOS", "FEATS", "HEAD", "DEPREL", "DEPS", "MISC")
ID, HEAD, DEPREL = map(NAMES.index, ("ID", "HEAD", "DEPREL"))
CORENLP = ("ID", "FORM", "LEMMA", "XPOS", "NER", "HEAD", "DEPREL")
CONLL_2009 = (
    *("ID", "FORM", "LEMMA", "PLEMMA", "XPOS", "PPOS"),
    *("FEATS", "PFEAT", "HEAD", "PHEAD", "DEPREL", "PDEPREL"),
)
CSV_ROW = re.compile(r'"?[0-9]+"?([,;])(?:[^\s,;]*\1){4}')  # a spreadsheet saved it
TAG = re.compile(r"[^a-z\x80-\U0010ffff]+|[BIESLU]-\S+")
ANY_ID = re.compile(r"[0-9]+(?:[-.][0-9]+)?")  # a word, a range or an empty node
HEAD_NUMBER = re.compile(r"[0-9]{1,9}")


def is_row(line: str) -> bool:
    """Whether a line is a CoNLL row, rather than text that starts with a number."""
    fields = split_row(line[:10_000].strip(whitespace))
    if len(fields) < len(CORENLP) or not ANY_ID.fullmatch(fields[ID]):
        return False
    if other_columns(fields):
        return "\t" in line or fields[ID] == "1"
    if len(fields) <= DEPREL:
        return False
    numbered = bool(HEAD_NUMBER.fullmatch(fields[HEAD]))
    if "\t" not in line:
        return len(fields) == len(NAMES) and "_" in fields and (numbered or fields[HEAD] == "_")
    return "\t_" in line or (numbered and fields[ID] == "1" and len(fields) in (8, len(NAMES)))


def check_no_rows(opening: list[str], name: str) -> None:
    """Raise if the opening lines of plain text are a table with a word on each row."""
    if number := _first_row(opening):
        raise row_in_text(name, number)


def row_in_text(name: str, line: int) -> MisreadInput:
    return MisreadInput(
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
    rows = {n: split_row(line[:10_000]) for n, line in filled.items() if not line.startswith("#")}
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


def other_columns(fields: Sequence[str]) -> Sequence[str] | None:
    """The names of a row's columns, if it is CoreNLP's or CoNLL-2009's."""
    if len(fields) == len(CORENLP):
        _, _, _, tag, entity, head, label = fields
        parsed = HEAD_NUMBER.fullmatch(head) and label[0].isalpha()
        if (parsed or head == label == "_") and TAG.fullmatch(tag) and TAG.fullmatch(entity):
            return CORENLP
    if len(fields) < len(CONLL_2009) or "_" not in fields or fields[HEAD].isdigit():
        return None
    return CONLL_2009 if HEAD_NUMBER.fullmatch(fields[CONLL_2009.index("HEAD")]) else None


def split_row(line: str) -> list[str]:
    if "\t" not in line:  # an editor turned the tabs into spaces
        return re.findall(r"\S+", line, re.ASCII)
    fields = line.split("\t")
    if " " in line or "" in fields:
        return [field.strip(whitespace) or "_" for field in fields]
    return fields
