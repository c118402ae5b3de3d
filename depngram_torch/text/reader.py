"""The sentences of a file, plain or CoNLL."""

import logging
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from depngram_torch.errors import UserError
from depngram_torch.text import conll
from depngram_torch.text.corpus import PackedSentences
from depngram_torch.text.files import Source, is_regular_file, read_lines, source_name
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.prose import Line, split_sentences
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import ASCII_SPACE, split_words

logger = logging.getLogger(__name__)

TABLE_ROW = re.compile(r"[^ \t]+(?: *\t| +-?[0-9][0-9.e+-]*$)")  # a word, then a tab or one number
LONGEST_PREAMBLE = 1000  # blank and comment lines before a treebank's first row
CONLL_NAME = re.compile(r"\.conll(u|x|up)?(\.(gz|bz2|xz))?$", re.IGNORECASE)


def read_sentences(
    path: Source, preprocessing: Preprocessing, encoding: str | None = None
) -> Iterator[Sentence]:
    """One sentence for each line of plain text, blank ones too, or for each CoNLL block.

    Each comes as soon as it is read, except that blank and `#` lines at the very start wait
    for the first other line, which tells the format. With `split_sentences`, plain text gives
    the sentences of each paragraph, once the next has begun.
    """
    is_conll, lines = _open(path, encoding)
    if is_conll:
        yield from conll.read_conll(lines, source_name(path), preprocessing)
    else:
        numbered = numbered_sentences(lines, preprocessing)
        yield from (preprocessing.sentence(text, line) for line, text in numbered)


def read_packed(
    path: Source, preprocessing: Preprocessing, encoding: str | None = None
) -> PackedSentences:
    """All that `read_sentences` gives, in less time and memory."""
    is_conll, lines = _open(path, encoding)
    if is_conll:
        sentences = conll.read_conll(lines, source_name(path), preprocessing)
        return PackedSentences.from_sentences(sentences)
    return PackedSentences.from_text(numbered_sentences(lines, preprocessing), preprocessing)


def numbered_sentences(lines: Iterable[str], preprocessing: Preprocessing) -> Iterator[Line]:
    """The sentences of plain text, each with the number of its first line."""
    if preprocessing.split_sentences:
        return split_sentences(lines, preprocessing.language)
    return enumerate(lines, 1)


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


def _open(path: Source, encoding: str | None) -> tuple[bool, Iterator[str]]:
    """Whether the file is CoNLL, and its lines."""
    name = source_name(path)
    lines = read_lines(path, encoding)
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
    if _is_conll(opening, name):
        return True, lines
    return False, conll.refusing_rows(lines, name, live=not is_regular_file(path))


def _is_conll(opening: list[str], name: str) -> bool:
    *preamble, first = opening
    if conll.is_row(first) or any(map(conll.COLUMN_NAMES.match, preamble)):
        return True
    # A treebank whose first row is broken must get an error, and not be read as text.
    announced = CONLL_NAME.search(name) or any(map(conll.SENTENCE_ID.match, preamble))
    return bool(announced and ("\t" in first or conll.ANY_ID.match(first)))
