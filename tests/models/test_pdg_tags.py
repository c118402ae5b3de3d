"""Lee & Choi's grammar on ambiguous tags, against EM over every tagging and every tree."""

import json
import math
from collections import Counter
from itertools import product

import pytest
import torch

import depngram_torch
from depngram_torch.chart.planned.plan import plan_for
from depngram_torch.chart.planned.tagged import Tagged
from depngram_torch.errors import UserError
from tests import enumeration

TRAIN = ["D N/V V", "N/V/A N V/N D/D", "N V", "D A/N N V/P", "V/N", "D N V"]
TEST = ["D N/A V/A", "N/Z V", "A/V/N N V D"]


def analyses(sentence, direction):
    """Each tagging and tree, with its links as (head's tag, side, dependent's tag)."""
    choices = [sorted(set(token.split("/"))) for token in sentence.split()]
    for tags, heads in product(product(*choices), enumeration.trees(len(choices), direction)):
        links = [
            (tags[head - 1], word < head, tag) if head else (None, None, tag)
            for word, (tag, head) in enumerate(zip(tags, heads, strict=True), 1)
        ]
        yield (tags, heads), links


def weighted(sentence, direction, probs):
    return [(x, links, math.prod(map(probs, links))) for x, links in analyses(sentence, direction)]


def reestimated(direction, iterations):
    table, entropies = None, []
    for _ in range(iterations):
        counts, totals, bits = Counter(), Counter(), 0
        for sentence in TRAIN:
            found = weighted(sentence, direction, table.__getitem__ if table else lambda _: 1 / 5)
            total = sum(p for _, _, p in found)
            bits -= math.log2(total)
            for _, links, p in found:
                for link in links:
                    counts[link] += p / total
                    totals[link[:2]] += p / total
        table = Counter({link: count / totals[link[:2]] for link, count in counts.items()})
        entropies.append(bits / len(" ".join(TRAIN).split()))
    return table, entropies


@pytest.mark.parametrize("direction", ["both", "left", "right"])
def test_em_scores_and_parses_match_enumeration(direction, tmp_path):
    data = {"dev": TRAIN[:1], "test": TRAIN[:1], "folder": tmp_path / "run"}
    depngram_torch.train(TRAIN, "pdg", tag_separator="/", direction=direction, iterations=3, **data)
    model = depngram_torch.load(tmp_path / "run")
    table, entropies = reestimated(direction, 3)
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["train_entropy"] == pytest.approx(entropies, abs=1e-5)

    sentences = TRAIN + TEST
    results = model.log_probs(sentences), model.parse(sentences), model.best_parses(sentences, 4)
    for sentence, log_prob, tree, trees in zip(sentences, *results, strict=True):
        probs = {x: p for x, _, p in weighted(sentence, direction, table.__getitem__) if p}
        assert math.exp(log_prob) == pytest.approx(sum(probs.values()), rel=1e-4)
        best = sorted(probs.values(), reverse=True)
        for found, expected in (([tree] if tree.heads else [], best[:1]), (trees, best[:4])):
            assert [math.exp(t.log_prob) for t in found] == pytest.approx(expected, rel=1e-4)
            listed = [probs[tuple(t.tags), tuple(t.heads)] for t in found]
            assert listed == pytest.approx(expected, rel=1e-4)

    (tree,) = model.parse(TRAIN[1:2], "mbr")
    found = weighted(TRAIN[1], direction, table.__getitem__)
    over_tags = sum(p for (_, heads), _, p in found if list(heads) == tree.heads)
    assert math.exp(tree.log_prob) == pytest.approx(over_tags, rel=1e-4)


def test_one_tag_a_word_is_the_plain_grammar():
    text = ["D N V", "N V D N", "V"]
    plain, tagged = (
        depngram_torch.train(text, "pdg", text, text, 2, tag_separator=mark, dtype="float64")
        for mark in (None, "/")
    )
    assert tagged.log_probs(text).tolist() == pytest.approx(plain.log_probs(text).tolist())
    assert tagged.dependents("V", "left") == pytest.approx(plain.dependents("V", "left"))
    with pytest.raises(UserError, match="split it, list fewer tags"):
        tagged.log_probs([["D/N/V/A/P"] * 200])


def test_no_iterations_keep_the_uniform_start():
    model = depngram_torch.train(["A/B C"], "pdg", tag_separator="/", iterations=0)
    assert model.log_probs(["A/B C"]).exp().item() == pytest.approx(2 * 2 / 3**2)


def test_the_work_grows_as_the_square_of_the_tags():
    terms = [plan_for(Tagged(6, tags), torch.device("cpu")).terms for tags in (1, 2, 5)]
    assert terms == [4 * math.comb(7, 3) * tags**2 for tags in (1, 2, 5)]
