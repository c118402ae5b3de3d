"""The trees that a run is given beside its text: `data.trees`, or `treebank=` in Python."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from depngram_torch.corpus.conll import read_conll
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.corpus.slips import warn_about_slips
from depngram_torch.errors import UserError
from depngram_torch.io.conll import DEPREL, UPOS, XPOS
from depngram_torch.io.files import source_name
from depngram_torch.text.preprocessing import Preprocessing, without_punctuation
from depngram_torch.text.sentence import NO_HEAD, Sentence, Tree, word_in_cycle

# A CoNLL-U file's path, text or lines; or trees, such as those that `parse` gave.
Treebank = str | os.PathLike[str] | Iterable[str] | Iterable[Sentence | Tree]

IN_PYTHON = "the treebank"
NO_TAG, NO_LABEL = "X", "dep"  # the placeholders


def treebank_name(given: Treebank) -> str:
    return source_name(given) if _is_path(given) else IN_PYTHON  # type: ignore[arg-type]


def read_treebank(
    given: Treebank, preprocessing: Preprocessing, encoding: str | None = None
) -> list[Sentence]:
    """Its sentences, in which any tag, head or label may be missing."""
    if _is_path(given):
        sentences = list(read_sentences(given, preprocessing, encoding))  # type: ignore[arg-type]
    else:
        items: list[Any] = given.split("\n") if isinstance(given, str) else list(given)  # type: ignore[arg-type]
        if all(isinstance(item, str) for item in items):
            sentences = list(read_conll(items, IN_PYTHON, preprocessing))
        else:
            sentences = [sentence_of(item, n, preprocessing) for n, item in enumerate(items, 1)]
    if not any(s.heads or s.partial_heads or s.tags or s.labels for s in sentences):
        raise UserError(
            f"There is no tag, head or label in {treebank_name(given)}; give CoNLL-U, "
            "such as a corrected output of task=parse."
        )
    own_tags = [_has_own_tags(sentence, preprocessing) for sentence in sentences]
    for sentence, is_own in zip(sentences, own_tags, strict=True) if any(own_tags) else ():
        if not is_own:  # a sentence not yet tagged must not bring in another tag set
            sentence.tags = None
    warn_about_slips(sentences, treebank_name(given))
    return [sentence for sentence in sentences if sentence.tokens]


def _is_path(given: Treebank) -> bool:
    return isinstance(given, os.PathLike) or (isinstance(given, str) and "\n" not in given)


def as_given(sentence: Sentence, preprocessing: Preprocessing) -> Sentence:
    """What `keep=True` keeps: only the tags of `tag_column`; head 0 if the label is root."""
    heads, labels = sentence.given_heads, sentence.labels or []
    if 0 not in heads and "root" in labels and heads[root := labels.index("root")] == NO_HEAD:
        sentence = _with_heads(sentence, [*heads[:root], 0, *heads[root + 1 :]])
    return sentence if _has_own_tags(sentence, preprocessing) else replace(sentence, tags=None)


def without_placeholders(sentence: Sentence) -> Sentence:
    """With `_` for the tag X and the label dep, which a model without tags or labels writes."""

    def blanked(values: list[str] | None, placeholder: str) -> list[str] | None:
        return values and ["_" if value == placeholder else value for value in values]

    def blanked_row(line: str) -> str:
        row = line.split("\t")
        for column, placeholder in ((UPOS, NO_TAG), (DEPREL, NO_LABEL)):
            if line[0] != "#" and row[column] == placeholder:
                row[column] = "_"
        return "\t".join(row)

    return replace(
        sentence,
        tags=blanked(sentence.tags, NO_TAG),
        labels=blanked(sentence.labels, NO_LABEL),
        block=sentence.block and list(map(blanked_row, sentence.block)),
    )


def _has_own_tags(sentence: Sentence, preprocessing: Preprocessing) -> bool:
    """False if `tag_column` is empty, so that any `tags` are those of the other column."""
    column = UPOS if preprocessing.tag_column == "upos" else XPOS
    rows = (line.split("\t") for line in sentence.block or () if line[0] != "#")
    return not sentence.block or any(row[column] != "_" for row in rows)


def _with_heads(sentence: Sentence, heads: list[int]) -> Sentence:
    if NO_HEAD in heads:
        return replace(sentence, heads=None, partial_heads=heads)
    return replace(sentence, heads=heads, partial_heads=None)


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
    columns = (heads, tree.tags or words, tree.labels or words)
    if any(len(column) != len(words) for column in columns):
        raise UserError(f"Tree {number} needs one head, tag and label for each word.")
    in_range = all(NO_HEAD <= head <= len(words) for head in heads)
    if not in_range or heads.count(0) > 1 or word_in_cycle(heads):
        raise UserError(
            f"The heads of tree {number}, {heads!r:.80}, are not a tree; "
            "number the words from 1, and give one of them head 0."
        )
    sentence = Sentence(words, preprocessing.tokens(words), number, tree.tags, labels=tree.labels)
    sentence = _with_heads(sentence, heads)
    return without_punctuation(sentence) if preprocessing.drop_punctuation else sentence
