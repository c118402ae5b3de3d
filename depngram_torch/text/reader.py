"""The sentences of a file, plain or CoNLL."""

import re
from collections.abc import Iterator
from itertools import chain, count

from depngram_torch.errors import UserError
from depngram_torch.text import conll
from depngram_torch.text.files import Source, read_lines, source_name
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import ASCII_SPACE

LONGEST_PREAMBLE = 1000  # blank and comment lines before a treebank's first row
CONLL_NAME = re.compile(r"\.conll[ux]?(\.(gz|bz2|xz))?$", re.IGNORECASE)


def read_sentences(
    path: Source, preprocessing: Preprocessing, encoding: str | None = None
) -> Iterator[Sentence]:
    """One sentence for each line of plain text, blank ones too, or for each CoNLL block.

    Each comes as soon as it is read, except that blank and `#` lines at the very start wait
    for the first other line, which tells the format.
    """
    name = source_name(path)
    lines = read_lines(path, encoding)
    opening = []
    for line in lines:
        opening.append(line)
        if line.lstrip(ASCII_SPACE)[:1] not in ("", "#") or len(opening) > LONGEST_PREAMBLE:
            break
    if not opening:
        if path == "-":  # a filter upstream may rightly let nothing through
            return
        raise UserError(f"{name} is empty; give a file with one sentence a line, or CoNLL-U.")
    if _is_conll(opening, name):
        yield from conll.read_conll(chain(opening, lines), name, preprocessing)
    else:
        yield from map(preprocessing.sentence, chain(opening, lines), count(1))


def _is_conll(opening: list[str], name: str) -> bool:
    *preamble, first = opening
    if conll.is_row(first):
        return True
    # A treebank whose first row is broken must get an error, and not be read as text.
    announced = CONLL_NAME.search(name) or any(map(conll.SENTENCE_ID.match, preamble))
    return bool(announced and ("\t" in first or conll.ANY_ID.match(first)))
