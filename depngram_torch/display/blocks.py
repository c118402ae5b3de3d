"""A sentence as a valid CoNLL-U block, ready to take a tree: its comments, rows and text."""

import re
from itertools import pairwise

from depngram_torch.display.scores import remove_scores
from depngram_torch.io.conllu import NO_SPACE, SENT_ID, TEXT, ConlluSentence, Row
from depngram_torch.text.alignment import multiword_tokens, token_spans
from depngram_torch.text.learned.tokenizer import Token
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

SPACES = re.compile(r"\s\s+|[\t\n\r]")  # which a column cannot hold


def block_of(sentence: Sentence, preprocessing: Preprocessing) -> ConlluSentence:
    """A new one, with all the sentence's words, also the punctuation that the model drops."""
    if sentence.block:
        return _from_conll(sentence.block.copy(), sentence.line)
    text, rows = _typed(sentence, preprocessing)
    return ConlluSentence([f"# sent_id = {sentence.line}", f"# text = {text}"], rows)


def set_aside(comment: str) -> str:
    """A comment that no longer holds, under a name that no tool acts on."""
    return f"# original_{comment[1:].lstrip()}"


def _typed(sentence: Sentence, preprocessing: Preprocessing) -> tuple[str, list[Row]]:
    """The text and its rows. A form is as it was typed, however the tokenizer respelt it."""
    text, tokens = sentence.text, []
    if text is None or text == " ".join(sentence.words):
        forms, gaps = sentence.words, [" "] * len(sentence.words)
    else:
        words = sentence.words if sentence.kept is None else preprocessing.words(text)
        if tokens := multiword_tokens(text, preprocessing, words):
            words = [token.form for token in tokens]
        spans = token_spans(text, preprocessing, words)
        forms = [text[start:end] or word for (start, end), word in zip(spans, words, strict=True)]
        gaps = [text[end:start] for (_, end), (start, _) in pairwise(spans)] + [" "]
    if not "".join(forms + gaps).isprintable():
        forms, gaps = _cleaned(forms, gaps)
    rows = [
        Row(str(number), form, misc="_" if gap else NO_SPACE)
        for number, (form, gap) in enumerate(zip(forms, gaps, strict=False), 1)
    ]
    return "".join(map(str.__add__, forms, gaps)).rstrip(), _with_ranges(rows, tokens) or rows


def _with_ranges(rows: list[Row], tokens: list[Token]) -> list[Row]:
    """The row of each multiword token becomes a range, and its words follow it."""
    numbered, first = [], 1
    for row, (_, words) in zip(rows, tokens, strict=False):
        row.id = f"{first}-{first + len(words) - 1}" if words[1:] else str(first)
        numbered += [row, *(Row(str(n), word) for n, word in enumerate(words, first) if words[1:])]
        first += len(words)
    return numbered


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


def _from_conll(block: ConlluSentence, line: int) -> ConlluSentence:
    """With one `sent_id`, and one `text` that the forms spell."""
    for row in block.rows:
        row.form = row.form if row.form.isalnum() else _form(row.form)
    remove_scores(block)
    sent_id, text, comments = block.sent_id, block.text, block.comments
    is_spelt = text is not None and block.take_spaces_from(text)
    for pattern, last_holds in ((SENT_ID, bool(sent_id)), (TEXT, is_spelt)):
        places = [number for number, comment in enumerate(comments) if pattern.match(comment)]
        for number in places[: -1 if last_holds else None]:
            comments[number] = set_aside(comments[number])
    comments += [] if sent_id else [f"# sent_id = {line}"]
    comments += [] if is_spelt else [f"# text = {block.spelt_text()}"]
    return block
