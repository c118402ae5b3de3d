"""The sentences of a file, whether it is plain text, CoNLL or records."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from depngram_torch.corpus.arrays import PackedSentences
from depngram_torch.corpus.conll import read_conll
from depngram_torch.corpus.documents import sentence_texts
from depngram_torch.corpus.unchecked import without_placeholder_heads
from depngram_torch.errors import UserError
from depngram_torch.io.conll import ANY_ID, is_row
from depngram_torch.io.conll_reader import COLUMN_NAMES
from depngram_torch.io.conllu import SENT_ID
from depngram_torch.io.files import (
    Source,
    Unreadable,
    format_ending,
    is_regular_file,
    read_lines,
    source_name,
)
from depngram_torch.io.formats import Layout, require_plain_text
from depngram_torch.io.record_files import FileRecords, NoRecords
from depngram_torch.io.records import Records
from depngram_torch.runtime.ranks import ALONE, Ranks
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.prose import Line, numbered_sentences
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import ASCII_SPACE, split_words

logger = logging.getLogger(__name__)

TABLE_ROW = re.compile(r"[^ \t]+(?: *\t| +-?[0-9][0-9.e+-]*$)")  # a word, then a tab or one number
LONGEST_PREAMBLE = 1000  # blank and comment lines before a treebank's first row
CONLL_ENDINGS = (".conll", ".conllu", ".conllx", ".conllup")

ANY_TEXT = Layout()  # plain text or CoNLL


@dataclass(slots=True)
class UnreadLine(Sentence):
    """A line that could not be read. It has no words, but is not to be taken for a blank one."""

    fault: str = ""


def read_sentences(
    path: Source, preprocessing: Preprocessing, encoding: str | None = None
) -> Iterator[Sentence]:
    """One sentence for each line of plain text, blank ones too, or for each CoNLL block.

    Each comes as soon as it is read, except that blank and `#` lines at the very start wait
    for the first other line, which tells the format. With `split_sentences`, plain text gives
    the sentences of each paragraph, once the next has begun.
    """
    return sentences_in(read_lines(path, encoding), path, preprocessing)


def sentences_in(
    lines: Iterator[str], path: Source, preprocessing: Preprocessing, layout: Layout = ANY_TEXT
) -> Iterator[Sentence]:
    """`read_sentences`, from the lines of `path`."""
    is_conll, lines = _open(lines, path, layout)
    if is_conll:
        yield from read_conll(_all_readable(lines, path), source_name(path), preprocessing)
        return
    for line, text in numbered_sentences(lines, preprocessing):
        if isinstance(text, Unreadable):
            yield UnreadLine([], [], line, fault=text.fault)
        else:
            yield preprocessing.sentence(text, line)


def read_packed(
    paths: Sequence[Source],
    preprocessing: Preprocessing,
    encoding: str | None = None,
    layout: Layout = ANY_TEXT,
    or_plain: bool = False,
    ranks: Ranks = ALONE,
) -> PackedSentences:
    """The sentences of these files, in less time and memory than `read_sentences`.

    With `or_plain`, a file that has no records is read as plain text or CoNLL.
    """
    treebanks: list[Sentence] = []

    def texts(path: Source) -> Iterable[Line]:
        name, field = source_name(path), layout.text_field
        if field is not None:
            lines = read_lines(path, encoding, skip_long=True)
            try:
                records = FileRecords(lines, name, [field], layout.format, layout.section)
                return record_texts(records, field, preprocessing)
            except NoRecords:
                if not or_plain or not is_regular_file(path):
                    raise
                logger.warning(f"{name} has no field {field}, and is read whole.")
        is_conll, lines = _open(read_lines(path, encoding), path, layout)
        if not is_conll:
            return numbered_sentences(lines, preprocessing)
        treebanks.extend(without_placeholder_heads(list(read_conll(lines, name, preprocessing))))
        return []

    packed = PackedSentences.from_text(chain.from_iterable(map(texts, paths)), preprocessing, ranks)
    if not treebanks:
        return packed
    return packed.followed_by(treebanks) if packed else PackedSentences.from_sentences(treebanks)


def record_texts(records: Records, field: str, preprocessing: Preprocessing) -> Iterator[Line]:
    """The sentences of all the records, each with its record's line."""
    for record in records:
        for text in sentence_texts(records.text(record, field), preprocessing):
            yield record.line, text


def read_word_list(
    path: Source, preprocessing: Preprocessing, encoding: str | None = None
) -> list[str]:
    """The tokens of a file of words. Of a table, such as Kaldi's `words.txt`, the first column."""
    if path == "":
        raise UserError("data.vocabulary is empty; give it a path, or leave it out.")
    lines = [line.strip(ASCII_SPACE) for line in read_lines(path, encoding)]
    rows = [split_words(line) for line in lines if line]
    if len(rows) > 1 and all(map(TABLE_ROW.match, filter(None, lines))):
        words = [row[0] for row in rows]
    else:
        words = list(chain.from_iterable(rows))
        if 1 < len(rows) < len(words):
            logger.warning(
                f"{source_name(path)} has several words on a line, and all are taken. "
                "If only the first is meant, put a tab after it on every line."
            )
    if words[:1] == ["<eps>"]:  # an OpenFst symbol table, in which #0 and so on are no words either
        words = [word for word in words[1:] if not re.fullmatch(r"#\d+", word)]
    return preprocessing.tokens(words)


def _all_readable(lines: Iterator[str], path: Source) -> Iterator[str]:
    """For CoNLL, in which a lost row would pass for the end of a sentence."""
    for number, line in enumerate(lines, 1):
        if isinstance(line, Unreadable):
            raise UserError(f"{source_name(path)}, line {number}: {line.fault}; mend or remove it.")
        yield line


def _open(lines: Iterator[str], path: Source, layout: Layout) -> tuple[bool, Iterator[str]]:
    """Whether the file is CoNLL, and its lines."""
    name = source_name(path)
    opening = []
    for line in lines:
        opening.append(line)
        if line.lstrip(ASCII_SPACE)[:1] not in ("", "#") or len(opening) > LONGEST_PREAMBLE:
            break
    if not opening:
        if path == "-":  # a filter upstream may rightly let nothing through
            return False, lines
        raise UserError(f"{name} is empty; give a file with one sentence a line, or CoNLL-U.")
    lines = chain(opening, lines)
    if layout.format == "text":
        return False, lines
    if _is_conll(opening, name):
        return True, lines
    return False, require_plain_text(lines, name, layout.section)


def _is_conll(opening: list[str], name: str) -> bool:
    *preamble, first = opening
    if is_row(first) or any(map(COLUMN_NAMES.match, preamble)):
        return True
    # A treebank whose first row is broken must get an error, and not be read as text.
    announced = format_ending(name) in CONLL_ENDINGS or any(map(SENT_ID.match, preamble))
    return bool(announced and ("\t" in first or ANY_ID.match(first)))
