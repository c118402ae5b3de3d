"""From CoNLL sentences to what a model reads of them: tokens, tags, heads and labels."""

import logging
import re
from collections.abc import Iterable, Iterator
from operator import attrgetter
from sys import intern
from unicodedata import normalize

from depngram_torch.errors import UserError
from depngram_torch.io.conll import HEAD_NUMBER
from depngram_torch.io.conll_reader import read_blocks
from depngram_torch.io.conllu import ConlluSentence, Row
from depngram_torch.text.preprocessing import Preprocessing, without_punctuation
from depngram_torch.text.sentence import NO_HEAD, Sentence, with_one_root, word_in_cycle

logger = logging.getLogger(__name__)

READING = re.compile(r"(?:^|\|)Reading=([^|]+)")


def read_conll(lines: Iterable[str], name: str, preprocessing: Preprocessing) -> Iterator[Sentence]:
    warned = False
    for block in read_blocks(lines, name):
        sentence = sentence_of_block(block, preprocessing)
        roots = sum(row.head == "0" for row in block.rows)
        if not (warned or sentence.head_fault) and roots > 1 and sentence.labels:
            warned = True
            logger.warning(
                f"{block.place()}: several words have HEAD 0. "
                "Here and in later sentences, the first of them takes the others."
            )
        yield sentence


def sentence_of_block(block: ConlluSentence, preprocessing: Preprocessing) -> Sentence:
    rows = block.words
    words = [row.form for row in rows]
    sentence = Sentence(
        words,
        preprocessing.tokens(_spellings(block, preprocessing.column, words)),
        block.line,
        tags=_column(rows, preprocessing.tag_column)
        or _column(rows, "upos")
        or _column(rows, "xpos"),
        labels=_column(rows, "deprel"),
        lemmas=_column(rows, "lemma"),
        xpos=_column(rows, "xpos"),
        features=_column(rows, "feats"),
        readings=_readings(rows),
        block=block,
    )
    try:
        sentence.given_heads = _heads(block, rows)
    except UserError as error:
        if any(row.head != "_" and row.head[-1].isalpha() for row in rows):
            raise  # the row's cells have slipped, and so its others are wrong too
        sentence.head_fault = str(error)
    return without_punctuation(sentence) if preprocessing.drop_punctuation else sentence


def _column(rows: list[Row], name: str) -> list[str] | None:
    values = list(map(attrgetter(name), rows))
    return None if values.count("_") == len(values) else values


def _spellings(block: ConlluSentence, column: str, words: list[str]) -> list[str]:
    if column == "form":
        return words
    if column == "lemma":
        return [row.form if row.lemma == "_" else row.lemma for row in block.words]
    if tags := _column(block.words, column):
        return tags
    raise UserError(f"{block.place()}: {column.upper()} is empty; choose another data.column.")


def _heads(block: ConlluSentence, rows: list[Row]) -> list[int]:
    for row in rows:
        if row.head != "_" and (not HEAD_NUMBER.fullmatch(row.head) or int(row.head) > len(rows)):
            fault = f"HEAD {row.head!r:.30} is not a number from 0 to {len(rows)}"
            if row.head.isdigit():
                fault += ", the words before the next blank line"
            elif " " in str(row).removesuffix(row.misc):
                fault += "; the row has spaces, perhaps where tabs belong"
            raise UserError(block.fault(fault, row.line))
    heads = [NO_HEAD if row.head == "_" else int(row.head) for row in rows]
    if word := word_in_cycle(heads):
        raise UserError(block.fault(f"word {word} is its own ancestor", rows[word - 1].line))
    if heads.count(0) < 2:
        return heads
    if block.is_conllu:  # CoNLL-X allows several roots
        raise UserError(block.fault("several words have HEAD 0; a tree has one root"))
    return with_one_root(heads)


def _readings(rows: list[Row]) -> list[str] | None:
    """A word with no reading of its own is read as it is written."""
    found = [READING.search(row.misc) for row in rows]
    if not any(found):
        return None
    pairs = zip(found, rows, strict=True)
    return [intern(normalize("NFC", match[1] if match else row.form)) for match, row in pairs]
