"""`parse(keep=True)` against a list of all the model's trees."""

import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

import depngram_torch
from depngram_torch.errors import UserError
from depngram_torch.text.sentence import NO_HEAD, Tree, with_given_heads, word_in_cycle
from tests import enumeration
from tests.contract import train_tiny

TRAIN = ["the dog barks", "the cat sleeps here", "a dog sleeps", "dogs bark", "a cat barks"] * 2
WORDS = ["a", "dog", "sleeps", "here"]
MODELS = [
    ("depngram", {}),
    ("depngram", {"order": 3, "direction": "left"}),
    ("depngram_kn", {"order": 3}),
    ("pdg", {}),
    ("hybrid", {"order": 2, "window": 2}),
    ("hybrid_neural", {"size": 8}),
    ("dmv", {"classes": [3]}),
]


def is_partial_tree(heads):
    return heads.count(0) <= 1 and not word_in_cycle(heads)


def partial_trees():
    draw = random.Random(0)
    drawn = ([draw.choice([NO_HEAD] * 3 + [0, 1, 2, 3, 4]) for _ in WORDS] for _ in range(100))
    crossing = [[3, 4, 0, 3], [3, 4, NO_HEAD, NO_HEAD], [3, 0, NO_HEAD, NO_HEAD]]
    return [[NO_HEAD] * 4, *crossing, *filter(is_partial_tree, drawn)]


def kept(heads, wanted):
    return sum(head == other for head, other in zip(heads, wanted, strict=True))


@pytest.mark.parametrize(("kind", "settings"), MODELS, ids=str)
def test_the_tree_is_the_best_of_those_that_keep_the_given_links(kind, settings):
    model = depngram_torch.train(TRAIN, kind, dev=TRAIN[:3], iterations=1, **settings)
    # `best_parses` is itself checked against the chart of each single tree.
    listed = {tuple(tree.heads): tree.log_prob for tree in model.best_parses([WORDS], 100)[0]}
    assert set(listed) <= set(enumeration.trees(len(WORDS)))
    partial = partial_trees()
    begun = [Tree(WORDS, heads, 0, 0) for heads in partial]
    found = zip(model.parse(begun, "viterbi", True), model.parse(begun, "mbr", True), strict=True)
    for wanted, (viterbi, mbr) in zip(partial, found, strict=True):
        count = len(WORDS) - wanted.count(NO_HEAD)
        for tree in (viterbi, mbr):
            assert kept(tree.heads, wanted) == count
            assert tree.heads.count(0) == 1 and not word_in_cycle(tree.heads)
        allowed = {heads: p for heads, p in listed.items() if kept(heads, wanted) == count}
        if not allowed:
            assert viterbi.log_prob == -math.inf
            continue
        total = sum(map(math.exp, allowed.values()))

        def confidence(heads, allowed=allowed, total=total):
            right = sum(math.exp(p) * kept(heads, other) for other, p in allowed.items())
            return right / total / len(WORDS)

        assert viterbi.log_prob == pytest.approx(allowed[tuple(viterbi.heads)], abs=1e-3)
        assert viterbi.confidence == pytest.approx(confidence(viterbi.heads), abs=1e-3)
        assert mbr.confidence == pytest.approx(max(map(confidence, allowed)), abs=1e-3)
        if not kind.startswith("hybrid"):  # whose best derivation need not be the best tree's
            assert viterbi.log_prob == pytest.approx(max(allowed.values()), abs=1e-3)


@given(
    st.sampled_from(enumeration.trees(5)),
    st.lists(st.integers(-4, 5).map(lambda n: max(n, NO_HEAD)), min_size=5, max_size=5),
)
def test_given_links_can_be_put_into_any_tree(heads, wanted):
    while word := word_in_cycle(wanted) or (wanted.count(0) > 1 and wanted.index(0) + 1):
        wanted[word - 1] = NO_HEAD
    merged = with_given_heads(heads, wanted)
    assert kept(merged, wanted) == 5 - wanted.count(NO_HEAD)
    assert merged.count(0) == 1 and min(merged) == 0 and not word_in_cycle(merged)


def test_tags_labels_and_the_links_of_marks_are_kept():
    model = depngram_torch.train(TRAIN, "dmv", classes=[3], iterations=1)
    begun = Tree(["dogs", ",", "bark"], [2, None, None], 0, 0)
    begun.tags, begun.labels = ["NOUN", "_", "_"], ["_", "root", "_"]
    (tree,) = model.parse([begun], keep=True)
    assert (tree.heads[:2], tree.tags, tree.labels) == ([2, 0], begun.tags, begun.labels)
    assert tree.posteriors[:2] == [1, 1]


def test_a_model_without_a_chart_refuses():
    with pytest.raises(UserError, match="cannot parse around given links"):
        train_tiny("arc_standard").model.parse(["dogs bark"], keep=True)
