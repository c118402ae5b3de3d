"""The k best, sampled and MBR trees of each model that has a chart, against every tree in turn."""

import math
from collections import Counter

import pytest
import torch

import depngram_torch
from depngram_torch.chart import forest
from depngram_torch.chart.constraints import against_given
from depngram_torch.chart.planned.executor import plain_totals
from tests import enumeration

TRAIN = ["the dog barks", "the cat sleeps here", "a dog sleeps", "dogs bark", "a cat barks"] * 2
SENTENCES = ["a dog sleeps here", "dogs", "the cat barks", "the cat sleeps here here"]
MODELS = [
    ("depngram", {}),
    ("depngram", {"order": 3, "direction": "left"}),
    ("depngram_kn", {"order": 3}),
    ("pdg", {}),
    ("hybrid", {"order": 2, "window": 2}),
]


@pytest.fixture(scope="module", params=MODELS, ids=str)
def model(request):
    kind, settings = request.param
    return depngram_torch.train(TRAIN, kind, dev=TRAIN[:3], iterations=1, **settings)


def every_tree(model, sentence):
    """ln P(S, tree) of each possible tree: the plain chart, with all other links forbidden."""
    (batch,) = model._encode(model.read([sentence]))
    factors, inputs = model.chart_input(batch)
    trees = enumeration.trees(len(sentence.split()))
    heads, lengths = torch.tensor([[0, *t, 0] for t in trees]).T, batch.lengths.repeat(len(trees))
    inputs = torch.where(
        against_given(factors.dependent, factors.head, heads, lengths), -math.inf, inputs
    )
    totals = plain_totals(factors.plan, inputs, lengths).tolist()
    return {tree: total for tree, total in zip(trees, totals, strict=True) if total > -math.inf}


@pytest.mark.parametrize("top", [3, 70])
def test_the_best_trees_are_the_likeliest_in_order(model, top):
    for sentence, trees in zip(SENTENCES, model.best_parses(SENTENCES, top), strict=True):
        listed = every_tree(model, sentence)
        best = sorted(listed.values(), reverse=True)[:top]
        assert [tree.log_prob for tree in trees] == pytest.approx(best, abs=1e-4)
        assert [listed[tuple(tree.heads)] for tree in trees] == pytest.approx(best, abs=1e-4)
        assert len({tuple(tree.heads) for tree in trees}) == len(trees)
        total = sum(map(math.exp, listed.values()))
        for tree in trees[:3]:
            shares = [
                sum(math.exp(p) for other, p in listed.items() if other[word] == head) / total
                for word, head in enumerate(tree.heads)
            ]
            assert tree.posteriors == pytest.approx(shares, abs=1e-4)


def test_samples_come_as_often_as_their_probability(model):
    draws, listed = 3000, every_tree(model, SENTENCES[0])
    blank, trees = model.sample_parses(["", SENTENCES[0]], draws, seed=1)
    assert not blank and len(trees) == draws
    assert all(abs(listed[tuple(tree.heads)] - tree.log_prob) < 1e-4 for tree in trees)
    counts = Counter(tuple(tree.heads) for tree in trees)
    for heads, log_prob in listed.items():
        expected = draws * math.exp(log_prob - trees[0].sentence_log_prob)
        assert abs(counts[heads] - expected) < 2 + 4 * math.sqrt(expected)


def test_mbr_has_the_most_expected_correct_heads(model):
    (tree,), (trees,) = model.parse(SENTENCES[:1], "mbr"), model.best_parses(SENTENCES[:1], 30)
    assert sum(tree.posteriors) == pytest.approx(max(sum(t.posteriors) for t in trees), abs=1e-4)


def test_the_packed_chart_and_the_plan_agree(model, monkeypatch):
    def figures():
        trees = model.parse(SENTENCES) + model.parse(SENTENCES, "mbr")
        best = [(tree.log_prob, tree.sentence_log_prob) for tree in trees[:4]]
        return model.log_probs(SENTENCES), best, [sum(tree.posteriors) for tree in trees[4:]]

    packed = figures()
    monkeypatch.setattr(forest, "FEW_SENTENCES", 0)
    torch.testing.assert_close(packed, figures(), atol=1e-4, rtol=0)
