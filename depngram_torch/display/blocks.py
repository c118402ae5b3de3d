"""A sentence as a valid CoNLL-U block, ready to take a tree: its comments, rows and text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from depngram_torch.io.conll import COLUMNS, FORM, ID, MISC
from depngram_torch.text.alignment import token_spans
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

Row = list[str]  # CoNLL-U's ten columns

NO_SPACE = "SpaceAfter=No"
SENT_ID = re.compile(r"#\s*sent_id\s*=?\s*(.*)")
TEXT = re.compile(r"#\s*text\s*=\s*(.*)")
SPACES = re.compile(r"\s\s+|[\t\n\r]")  # which a column cannot hold
# What an earlier parse wrote, which would otherwise stand twice when its output is parsed again.
OWN_COMMENT = re.compile(
    r"# (tree_log_prob|sentence_log_prob|confidence|unparsed|tree|tree_posterior) = "
)
OWN_MISC = ("_", "LinkProb", "Posterior", "Class")


@dataclass
class Block:
    sent_id: str  # which may not be unique yet
    comments: list[str]  # one of them matches `SENT_ID`
    rows: list[Row]  # with any multiword tokens and empty nodes
    words: list[Row]  # the same lists, for the words alone


def block_of(sentence: Sentence, preprocessing: Preprocessing) -> Block:
    """With all the sentence's words, also the punctuation that the model drops."""
    if sentence.block:
        return _from_conll(sentence.block, sentence.line)
    text, rows = _typed(sentence, preprocessing)
    return Block(str(sentence.line), ["# sent_id", f"# text = {text}"], rows, rows)


def tokens(rows: list[Row]) -> Iterator[Row]:
    """The rows that spell the text: multiword tokens, and the words outside them."""
    covered = 0
    for row in rows:
        if "-" in row[ID]:
            covered = int(row[ID].partition("-")[2])
            yield row
        elif row[ID].isdigit() and int(row[ID]) > covered:
            yield row


def without_misc(misc: str, names: tuple[str, ...]) -> str:
    return "|".join(x for x in misc.split("|") if x.partition("=")[0] not in names) or "_"


def _typed(sentence: Sentence, preprocessing: Preprocessing) -> tuple[str, list[Row]]:
    """The text and its rows. A form is as it was typed, however the tokenizer respelt it."""
    text = sentence.text
    if text is None or text == " ".join(sentence.words):
        forms, gaps = sentence.words, [" "] * len(sentence.words)
    else:
        words = sentence.words if sentence.kept is None else preprocessing.words(text)
        spans = token_spans(text, preprocessing, words)
        forms = [text[start:end] or word for (start, end), word in zip(spans, words, strict=True)]
        gaps = [text[end:start] for (_, end), (start, _) in pairwise(spans)] + [" "]
    if not "".join(forms + gaps).isprintable():
        forms, gaps = _cleaned(forms, gaps)
    rows = [
        [str(number), form, *"_" * (COLUMNS - 3), "_" if gap else NO_SPACE]
        for number, (form, gap) in enumerate(zip(forms, gaps, strict=False), 1)
    ]
    return "".join(map(str.__add__, forms, gaps)).rstrip(), rows


def _cleaned(forms: list[str], gaps: list[str]) -> tuple[list[str], list[str]]:
    """With white space moved from the edges of forms into the gaps, which hold nothing else."""
    gaps = [gap if gap.isspace() or not gap else " " for gap in gaps]
    for number, form in enumerate(forms):
        if form.strip():
            gaps[number] = form[len(form.rstrip()) :] + gaps[number]
            gaps[number - 1] += form[: -len(form.lstrip())]
    return list(map(_form, forms)), [re.sub("[\n\r]", " ", gap) for gap in gaps]


def _form(word: str) -> str:
    return SPACES.sub(" ", word.strip()) or "_"


def _from_conll(lines: list[str], line: int) -> Block:
    rows = [text.split("\t") for text in lines if text[0] != "#"]
    for row in rows:
        row[FORM] = row[FORM] if row[FORM].isalnum() else _form(row[FORM])
        row[MISC] = without_misc(row[MISC], OWN_MISC)
    comments = [text for text in lines if text[0] == "#" and not OWN_COMMENT.match(text)]
    # Comments pile up here from blocks without words, as a blank line's. The last are this one's.
    ids = [found for found in map(SENT_ID.match, comments) if found]
    texts = [found for found in map(TEXT.match, comments) if found]
    for found in ids[:-1] + texts[:-1]:
        comments.remove(found.string)
    if not ids:
        comments.append("# sent_id")
    if not texts or not _spells(rows, texts[-1][1]):
        if texts:
            comments[comments.index(texts[-1].string)] = f"# original_text = {texts[-1][1]}"
        spaced = (row[FORM] + " " * (NO_SPACE not in row[MISC]) for row in tokens(rows))
        comments.append(f"# text = {''.join(spaced).rstrip()}")
    sent_id = "_".join(ids[-1][1].split()) if ids else ""
    return Block(sent_id or str(line), comments, rows, [r for r in rows if r[ID].isdigit()])


def _spells(rows: list[Row], text: str) -> bool:
    """Whether the forms and their `SpaceAfter=No` rebuild `text`."""
    ends_in_space = text[-1:].isspace()
    for row in tokens(rows):
        if not text.startswith(row[FORM]):
            return False
        text = text[len(row[FORM]) :]
        if NO_SPACE not in row[MISC]:
            if text[:1].strip():
                return False
            text = text.lstrip()
    return not text and not ends_in_space
