"""Reads CoNLL-U, CoNLL-U Plus, CoNLL-X, CoNLL-2009 and CoreNLP's output, all as CoNLL-U."""

import re
from collections.abc import Iterable, Iterator, Sequence
from string import whitespace
from sys import intern

from depngram_torch.errors import UserError
from depngram_torch.io.conll import ANY_ID, CONLL_2009, DEPREL, NAMES, other_columns, split_row
from depngram_torch.io.conllu import ConlluSentence, Row

COLUMN_NAMES = re.compile(r"\s*#\s*global\.columns\s*=(.*)")
NAME_THEM = " (other columns need a first line such as `# global.columns = ID FORM HEAD`)"


def read_blocks(lines: Iterable[str], name: str) -> Iterator[ConlluSentence]:
    """Each sentence, once its blank line is read. Comments with no rows join the next sentence."""
    columns: Sequence[str] = ()  # known from the header, or else from the first row
    block, words = ConlluSentence(source=name, number=1), 0
    for number, raw in enumerate(lines, 1):
        if not (line := raw.strip(whitespace)):
            if words:
                yield block
                block, words = ConlluSentence([], [], block.header, name, 0, block.number + 1), 0
            continue
        block.line = block.line or number
        cells = split_row(line)
        if line[0] != "#" or _is_word(cells, line, columns):
            columns = columns or other_columns(cells) or NAMES
            row = _row(cells, columns, "\t" in line, block, number)
            words += _check_id(row, str(words + 1), block)
            block.rows.append(row)
        elif header := COLUMN_NAMES.match(line):
            block.header = tuple(header[1].split())
            columns = tuple(x.upper() if x.upper() in NAMES else x for x in block.header)
            if "FORM" not in columns:
                raise UserError(f"{name}, line {number}: name the column of the words FORM.")
        else:
            block.comments.append(line)
    if words:
        yield block
    elif block.rows:
        raise UserError(block.fault("the file ends before the sentence's first word"))


def _is_word(cells: list[str], line: str, columns: Sequence[str]) -> bool:
    """Of a line that starts with #, which may be the word where FORM is the first column."""
    return columns[:1] == ("FORM",) and len(cells) == len(columns) and " = " not in line


def _row(
    cells: list[str], columns: Sequence[str], has_tabs: bool, block: ConlluSentence, line: int
) -> Row:
    # CoNLL-X may omit its last two columns, and an editor may drop empty cells at a line's end.
    if columns[: len(NAMES)] == NAMES and has_tabs and len(cells) > DEPREL:
        cells += ["_"] * (len(columns) - len(cells))
    elif columns == CONLL_2009:  # whose semantic roles take one more column for each predicate
        roles = ["FILLPRED", "PRED", *(f"APRED{number}" for number in range(1, len(cells)))]
        columns = [*columns, *roles][: max(len(cells), len(columns))]
    if len(cells) != len(columns):
        hint = "" if block.rows or block.number > 1 or columns != NAMES else NAME_THEM
        fault = f"expected {len(columns)} tab-separated columns, found {len(cells)}{hint}"
        raise UserError(block.fault(fault, line))
    extra = None
    if columns != NAMES:
        extra = {"ID": str(len(block.rows) + 1)} | dict(zip(columns, cells, strict=True))
        cells = [extra.pop(name, "_") for name in NAMES]
    row = Row(*map(intern, cells), extra or None, line)  # type: ignore[arg-type, call-arg]
    if row.deps.isdigit():  # CoNLL-X's last two columns
        row.extra = {"PHEAD": row.deps, "PDEPREL": row.misc}
        row.deps = row.misc = "_"
    return row


def _check_id(row: Row, expected: str, block: ConlluSentence) -> bool:
    """Whether the row is a word. Raises unless it is the next word, a range or an empty node."""
    if row.id != expected and (row.id.isdigit() or not ANY_ID.fullmatch(row.id)):
        hint = "; a blank line must part sentences" if row.id == "1" else ""
        fault = f"expected ID {expected}, found {row.id!r:.30}{hint}"
        raise UserError(block.fault(fault, row.line))
    return row.id == expected
