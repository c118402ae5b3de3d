"""The trees that a run is given beside its text: `data.trees`, or `treebank=` in Python."""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from depngram_torch.corpus.conll import read_conll
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.corpus.slips import warn_about_slips
from depngram_torch.corpus.unchecked import is_unchecked_draft, without_placeholder_heads
from depngram_torch.errors import UserError
from depngram_torch.io.files import source_name
from depngram_torch.text.preprocessing import Preprocessing, without_punctuation
from depngram_torch.text.sentence import NO_HEAD, Sentence, Tree, is_root_label, word_in_cycle

logger = logging.getLogger(__name__)

# A CoNLL-U file's path, text or lines; or trees, such as those that `parse` gave.
Treebank = str | os.PathLike[str] | Iterable[str] | Iterable[Sentence | Tree]

IN_PYTHON = "the treebank"
NO_TAG, NO_LABEL = "X", "dep"  # the placeholders
HOW_TO_CHECK = "give each that is right as it stands the comment `# checked = yes`"


def treebank_name(given: Treebank) -> str:
    return source_name(given) if _is_path(given) else IN_PYTHON  # type: ignore[arg-type]


def read_treebanks(
    treebanks: Sequence[Treebank], preprocessing: Preprocessing, encoding: str | None = None
) -> list[list[Sentence]]:
    """The sentences of each, less the unchecked drafts. Any tag, head or label may be missing."""
    read = [_read(treebank, preprocessing, encoding) for treebank in treebanks]
    checked = [[s for s in sentences if not is_unchecked_draft(s.block)] for sentences in read]
    has_trees = [any(map(_is_annotated, sentences)) for sentences in checked]
    for treebank, every, own, has_some in zip(treebanks, read, checked, has_trees, strict=True):
        name, drafts = treebank_name(treebank), len(every) - len(own)
        unchanged = (
            f"{name} has {drafts:,} drafted sentences that are unchanged, so not given trees"
        )
        if not has_some and not (any(has_trees) and any(s.block for s in every)):
            raise UserError(
                f"{unchanged}; correct them, or {HOW_TO_CHECK}."
                if drafts
                else f"There is no tag, head or label in {name}; give CoNLL-U, "
                "such as a corrected output of task=parse."
            )
        if drafts:
            logger.info(f"{unchanged}; {HOW_TO_CHECK}.")
        warn_about_slips(own, name)
    return [[sentence for sentence in sentences if sentence.tokens] for sentences in checked]


def _read(given: Treebank, preprocessing: Preprocessing, encoding: str | None) -> list[Sentence]:
    if _is_path(given):
        sentences = list(read_sentences(given, preprocessing, encoding))  # type: ignore[arg-type]
    else:
        items: list[Any] = given.split("\n") if isinstance(given, str) else list(given)  # type: ignore[arg-type]
        if all(isinstance(item, str) for item in items):
            sentences = list(read_conll(items, IN_PYTHON, preprocessing))
        else:
            sentences = [sentence_of(item, n, preprocessing) for n, item in enumerate(items, 1)]
    sentences = list(map(with_labelled_root, without_placeholder_heads(sentences)))
    own_tags = [has_own_tags(sentence, preprocessing.tag_column) for sentence in sentences]
    has_tags = any(own_tags)
    for sentence, is_own in zip(sentences, own_tags, strict=True):
        sentence.check_heads()
        if has_tags and not is_own:  # a sentence not yet tagged must not bring in another tag set
            sentence.tags = None
    return sentences


def _is_annotated(sentence: Sentence) -> bool:
    return bool(sentence.heads or sentence.partial_heads or sentence.tags or sentence.labels)


def with_labelled_root(sentence: Sentence) -> Sentence:
    """If no word has head 0, the first that is labelled root and has no head gets it."""
    heads = sentence.given_heads
    for word, label in enumerate(sentence.labels or () if 0 not in heads else ()):
        if heads[word] == NO_HEAD and is_root_label(label):
            sentence = replace(sentence)
            sentence.given_heads = [*heads[:word], 0, *heads[word + 1 :]]
            break
    return sentence


def _is_path(given: Treebank) -> bool:
    return isinstance(given, os.PathLike) or (isinstance(given, str) and "\n" not in given)


def without_placeholders(sentence: Sentence) -> Sentence:
    """With `_` for the tag X and the label dep, which a model without tags or labels writes."""

    def blanked(values: list[str] | None, placeholder: str) -> list[str] | None:
        return values and ["_" if value == placeholder else value for value in values]

    block = sentence.block and sentence.block.copy()
    for row in block.words if block else ():
        row.upos = "_" if row.upos == NO_TAG else row.upos
        row.deprel = "_" if row.deprel == NO_LABEL else row.deprel
    return replace(
        sentence,
        tags=blanked(sentence.tags, NO_TAG),
        labels=blanked(sentence.labels, NO_LABEL),
        block=block,
    )


def has_own_tags(sentence: Sentence, tag_column: str) -> bool:
    """False if `tag_column` is empty, so that any `tags` are those of the other column."""
    block = sentence.block
    return not block or any(getattr(row, tag_column) != "_" for row in block.words)


def sentence_of(tree: Any, number: int, preprocessing: Preprocessing) -> Sentence:
    """The `number`-th of some trees given in Python, checked."""
    if isinstance(tree, Sentence):
        return tree
    if not isinstance(tree, Tree):
        raise UserError(
            f"Item {number} of the treebank is {tree!r:.60}; give a Tree or a Sentence."
        )
    words = list(tree.words)
    heads = [NO_HEAD if head is None else head for head in tree.heads] or [NO_HEAD] * len(words)
    columns = (heads, tree.tags, tree.labels, tree.lemmas, tree.xpos, tree.features)
    if any(column and len(column) != len(words) for column in columns):
        raise UserError(f"Tree {number} needs one head, tag and label for each word.")
    in_range = all(NO_HEAD <= head <= len(words) for head in heads)
    if not in_range or heads.count(0) > 1 or word_in_cycle(heads):
        raise UserError(
            f"The heads of tree {number}, {heads!r:.80}, are not a tree; "
            "number the words from 1, and give one of them head 0."
        )
    sentence = Sentence(words, preprocessing.tokens(words), number, tree.tags, labels=tree.labels)
    sentence.given_heads = heads
    sentence.lemmas, sentence.xpos, sentence.features = tree.lemmas, tree.xpos, tree.features
    return without_punctuation(sentence) if preprocessing.drop_punctuation else sentence
