"""A sentence as a valid CoNLL-U block, ready to take a tree: its comments, rows and text."""

import re
from itertools import pairwise

from depngram_torch.io.conllu import NO_SPACE, SENT_ID, TEXT, ConlluSentence, Row
from depngram_torch.text.alignment import token_spans
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

SPACES = re.compile(r"\s\s+|[\t\n\r]")  # which a column cannot hold
# What an earlier parse wrote, which would otherwise stand twice when its output is parsed again.
OWN_COMMENT = re.compile(
    r"# (tree_log_prob|sentence_log_prob|confidence|unparsed|tree|tree_posterior) = "
)
OWN_MISC = ("_", "LinkProb", "Posterior", "Class")


def block_of(sentence: Sentence, preprocessing: Preprocessing) -> ConlluSentence:
    """A new one, with all the sentence's words, also the punctuation that the model drops."""
    if sentence.block:
        return _from_conll(sentence.block.copy(), sentence.line)
    text, rows = _typed(sentence, preprocessing)
    return ConlluSentence([f"# sent_id = {sentence.line}", f"# text = {text}"], rows)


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
        Row(str(number), form, misc="_" if gap else NO_SPACE)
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


def _from_conll(block: ConlluSentence, line: int) -> ConlluSentence:
    for row in block.rows:
        row.form = row.form if row.form.isalnum() else _form(row.form)
        row.misc = without_misc(row.misc, OWN_MISC)
    comments = block.comments = [text for text in block.comments if not OWN_COMMENT.match(text)]
    # Comments pile up here from blocks without words, as a blank line's. The last are this one's.
    ids = [found for found in map(SENT_ID.match, comments) if found]
    texts = [found for found in map(TEXT.match, comments) if found]
    for found in ids[:-1] + texts[:-1]:
        comments.remove(found.string)
    if not block.sent_id:
        comments[:] = [*(x for x in comments if not SENT_ID.match(x)), f"# sent_id = {line}"]
    if not texts or not _spells(block, texts[-1][1]):
        if texts:
            comments[comments.index(texts[-1].string)] = f"# original_text = {texts[-1][1]}"
        comments.append(f"# text = {block.spelt_text()}")
    return block


def _spells(block: ConlluSentence, text: str) -> bool:
    """Whether the forms and their `SpaceAfter=No` rebuild `text`."""
    ends_in_space = text[-1:].isspace()
    for row in block.tokens():
        if not text.startswith(row.form):
            return False
        text = text[len(row.form) :]
        if NO_SPACE not in row.misc:
            if text[:1].strip():
                return False
            text = text.lstrip()
    return not text and not ends_in_space
