"""Parsing with `keep`: what a sentence gives, and how that is put into the tree that was found."""

import math
from dataclasses import replace

from depngram_torch.corpus.treebank import has_own_tags
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import NO_HEAD, Sentence, Tree, with_given_heads


def as_given(sentence: Sentence, preprocessing: Preprocessing) -> Sentence:
    """What `keep=True` keeps: only the tags of `tag_column`; head 0 if the label is root."""
    heads, labels = sentence.given_heads, sentence.labels or []
    given = replace(sentence, tags=sentence.tags if has_own_tags(sentence, preprocessing) else None)
    if 0 not in heads and "root" in labels and heads[root := labels.index("root")] == NO_HEAD:
        given.given_heads = [*heads[:root], 0, *heads[root + 1 :]]
    return given


def complete_tree(tree: Tree, sentence: Sentence) -> Tree:
    """With every given link, also those that none of the model's trees could have."""
    if not tree.heads:
        return tree
    given, found = sentence.given_heads, tree.heads
    tree.heads = with_given_heads(found, given)
    tree.tags = _filled(sentence.tags, tree.tags)
    tree.labels = _filled(sentence.labels, _relabelled(tree.labels, found, tree.heads))
    if tree.heads != found:
        tree.log_prob = -math.inf
    if tree.posteriors:
        words = zip(tree.posteriors, given, tree.heads, found, strict=True)
        tree.posteriors = [
            1.0 if wanted != NO_HEAD else posterior * (head == first)
            for posterior, wanted, head, first in words
        ]
    return tree


def _filled(given: list[str] | None, found: list[str] | None) -> list[str] | None:
    if not given or not found:
        return list(given) if given else found
    return [own if wanted == "_" else wanted for wanted, own in zip(given, found, strict=True)]


def _relabelled(labels: list[str] | None, old: list[int], new: list[int]) -> list[str] | None:
    """If the root has moved, its label goes with it, and the former root gets `dep`."""
    if labels and old.index(0) != new.index(0):
        labels[new.index(0)], labels[old.index(0)] = labels[old.index(0)], "dep"
    return labels
