"""The trees that a run is given beside its text: `data.trees`, or `treebank=` in Python."""

import os
from collections.abc import Iterable
from typing import Any

from depngram_torch.errors import UserError
from depngram_torch.text.conll import read_conll
from depngram_torch.text.files import source_name
from depngram_torch.text.preprocessing import Preprocessing, without_punctuation
from depngram_torch.text.reader import read_sentences
from depngram_torch.text.sentence import NO_HEAD, Sentence, Tree, word_in_cycle

# A CoNLL-U file's path, text or lines; or trees, such as those that `parse` gave.
Treebank = str | os.PathLike[str] | Iterable[str] | Iterable[Sentence | Tree]

IN_PYTHON = "the treebank"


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
            sentences = [_sentence(item, n, preprocessing) for n, item in enumerate(items, 1)]
    if not any(s.heads or s.partial_heads or s.tags or s.labels for s in sentences):
        raise UserError(
            f"There is no tag, head or label in {treebank_name(given)}; give CoNLL-U, "
            "such as a corrected output of task=parse."
        )
    return [sentence for sentence in sentences if sentence.tokens]


def _is_path(given: Treebank) -> bool:
    return isinstance(given, os.PathLike) or (isinstance(given, str) and "\n" not in given)


def _sentence(tree: Any, number: int, preprocessing: Preprocessing) -> Sentence:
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
        raise UserError(
            f"Tree {number} of the treebank needs one head, tag and label for each word."
        )
    in_range = all(NO_HEAD <= head <= len(words) for head in heads)
    if not in_range or heads.count(0) > 1 or word_in_cycle(heads):
        raise UserError(
            f"The heads of tree {number} of the treebank, {heads!r:.80}, are not a tree; "
            "number the words from 1, and give one of them head 0."
        )
    sentence = Sentence(words, preprocessing.tokens(words), number, tree.tags, labels=tree.labels)
    sentence.heads, sentence.partial_heads = (None, heads) if NO_HEAD in heads else (heads, None)
    return without_punctuation(sentence) if preprocessing.drop_punctuation else sentence
