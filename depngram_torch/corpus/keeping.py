"""Parsing with `keep`: what a sentence gives, and how that is put into the tree that was found."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Literal, get_args

from depngram_torch.corpus.treebank import has_own_tags, with_labelled_root
from depngram_torch.errors import UserError
from depngram_torch.text.sentence import NO_HEAD, Sentence, Tree, with_given_heads

KeptColumn = Literal["lemma", "upos", "xpos", "feats", "head", "deprel"]
ALL_COLUMNS: frozenset[str] = frozenset(get_args(KeptColumn))
WORD_COLUMNS = {"lemma": "lemmas", "xpos": "xpos", "feats": "features"}  # and a `Tree`'s fields


def kept_columns(keep: bool | Collection[str]) -> frozenset[str]:
    if not keep or keep is True:
        return ALL_COLUMNS if keep else frozenset()
    columns = frozenset([keep] if isinstance(keep, str) else keep)
    if unknown := sorted(columns - ALL_COLUMNS):
        names = ", ".join(get_args(KeptColumn))
        raise UserError(f"keep={unknown[0]} is unknown; use true, false or a list from {names}.")
    return columns


def guides_parse(columns: Collection[str], tag_column: str) -> bool:
    """Whether the model must parse around these columns; the others are only copied."""
    return any(column in columns for column in (tag_column, "head", "deprel"))


def as_given(sentence: Sentence, columns: Collection[str], tag_column: str) -> Sentence:
    """With only the annotation of these columns."""
    given = replace(sentence)
    if "head" in columns:
        sentence.check_heads()
    else:
        given.heads = given.partial_heads = None
    if tag_column not in columns or not has_own_tags(sentence, tag_column):
        given.tags = None
    for column, name in (*WORD_COLUMNS.items(), ("deprel", "labels")):
        if column not in columns:
            setattr(given, name, None)
    return with_labelled_root(given)


def complete_tree(tree: Tree, given: Sentence) -> Tree:
    """With all that is given, also the links that none of the model's trees could have."""
    if not tree.heads:
        return tree
    if given.features and tree.features:
        tree.features = _without_features_where_finished(tree.features, tree, given)
    for name in ("tags", *WORD_COLUMNS.values()):
        setattr(tree, name, _filled(getattr(given, name), getattr(tree, name)))
    if given.heads or given.partial_heads:
        _put_in_heads(tree, given.given_heads)
    tree.labels = _filled(given.labels, tree.labels)
    return tree


def _put_in_heads(tree: Tree, given: list[int]) -> None:
    found, tree.heads = tree.heads, with_given_heads(tree.heads, given)
    old_root, root = found.index(0), tree.heads.index(0)
    if tree.labels and old_root != root:
        tree.labels[root], tree.labels[old_root] = tree.labels[old_root], "dep"
    if tree.heads != found:
        tree.log_prob = -math.inf
    if tree.posteriors:
        words = zip(tree.posteriors, given, tree.heads, found, strict=True)
        tree.posteriors = [
            1.0 if wanted != NO_HEAD else posterior * (head == first)
            for posterior, wanted, head, first in words
        ]


def _without_features_where_finished(found: list[str], tree: Tree, given: Sentence) -> list[str]:
    """Among words with features, one that lacks nothing else is meant to have none."""
    needed = (given.lemmas if tree.lemmas else given.tags) or "_" * len(found)
    return [own if cell == "_" else "_" for own, cell in zip(found, needed, strict=True)]


def _filled(given: list[str] | None, found: list[str] | None) -> list[str] | None:
    if not given or not found:
        return list(given) if given else found
    return [own if wanted == "_" else wanted for wanted, own in zip(given, found, strict=True)]
