"""`depngram`, `depngram_kn` and `pdg`, against enumeration."""

import json
import math
from collections import Counter
from itertools import product

import pytest
import torch

from depngram_torch import UserError
from depngram_torch.corpus.vocabulary import BOS, EOS, UNK
from depngram_torch.training.api import fit
from tests import enumeration, tiny_em
from tests.models.dependency_tools import (
    DATA,
    DEV,
    SENTENCES,
    TINY,
    history_of,
    log_sum,
    trained,
    tree_log_probs,
)

SHAPES = [(2, "both"), (2, "left"), (3, "both"), (3, "right"), (4, "both"), (4, "left")]
SMOOTHED = [(kind, *shape) for kind in ("depngram", "depngram_kn") for shape in SHAPES]
each_smoothed = pytest.mark.parametrize(("kind", "order", "direction"), SMOOTHED)


@pytest.mark.parametrize(
    "row",
    json.loads((DATA / "tiny-em.json").read_text()),
    ids=lambda row: "-".join(map(str, list(row.values())[:3])),
)
def test_em_follows_the_enumerated_reference(row):
    settings = {"order": row.get("order", 2), "direction": row["direction"]}
    run = fit(TINY, row["model"], iterations=4, dtype="float64", data={"holdout": 0}, **settings)
    key = "train_entropy" if row["model"] == "pdg" else "train_perplexity"
    assert run.metrics[key] == pytest.approx(row[key], abs=1e-6, rel=0)


def test_the_reference_is_what_enumeration_gives():
    assert list(tiny_em.rows()) == json.loads((DATA / "tiny-em.json").read_text())


@each_smoothed
def test_scores_and_parses_match_enumeration(kind, order, direction):
    model = trained(kind, order=order, direction=direction)
    results = (model.log_probs(SENTENCES), model.parse(SENTENCES), model.parse(SENTENCES, "mbr"))
    for sentence, score, best, safest in zip(SENTENCES, *results, strict=True):
        trees = tree_log_probs(model, sentence)
        total = log_sum(trees.values())
        posterior = Counter()
        for heads, log_prob in trees.items():
            posterior.update(dict.fromkeys(enumerate(heads), math.exp(log_prob - total)))

        assert float(score) == pytest.approx(total) == float(model.log_probs([sentence])[0])
        assert best.log_prob == pytest.approx(max(trees.values()))
        most_correct = max(sum(posterior[arc] for arc in enumerate(heads)) for heads in trees)
        assert sum(safest.posteriors) == pytest.approx(most_correct)
        for tree in (best, safest):
            assert tree.log_prob == pytest.approx(trees[tuple(tree.heads)])
            assert tree.sentence_log_prob == pytest.approx(total)
            assert tree.posteriors == pytest.approx(
                [posterior[arc] for arc in enumerate(tree.heads)]
            )


@each_smoothed
def test_each_history_sums_to_one(kind, order, direction):
    model = trained(kind, order=order, direction=direction)
    size, valence = len(model.vocabulary), kind == "depngram_kn"
    words = [UNK, *range(EOS + 1, size)]
    above = [2 * EOS, *(2 * word + side for word in words[:7] for side in (0, 1))]
    histories = [*product(range(1, 5 if valence else 3), words, *[above] * (order - 2))]
    histories.append(history_of([EOS], 0, [0] * (order - 1)))
    history = list(torch.tensor(histories).T[..., None])
    probs = model.parameters.next_probs(history, torch.arange(size), direction)
    torch.testing.assert_close(probs.sum(1), torch.ones(len(probs), dtype=torch.float64))
    assert probs.min() >= 0
    assert not probs[:, BOS].any()
    assert probs[-1, EOS] == 0, "under the root, words take all the mass"
    known = model.parameters.table.find_contexts(history)[-1] < len(
        model.parameters.table.contexts[-1]
    )
    assert known.any()
    assert not known.all()


def test_link_probabilities_multiply_to_the_tree_without_stops():
    (tree,) = trained("pdg").parse(["the cat sees the dog"])
    assert math.prod(tree.link_probs) == pytest.approx(math.exp(tree.log_prob))
    assert tree.log_prob == pytest.approx(
        max(tree_log_probs(trained("pdg"), "the cat sees the dog").values())
    )


def test_an_impossible_sentence_has_no_tree():
    for decode in ("viterbi", "mbr"):
        impossible, possible = trained("pdg").parse(["the zebra barks", "the dog barks"], decode)
        assert (impossible.heads, impossible.log_prob) == ([], -math.inf)
        assert enumeration.is_projective_tree(possible.heads)


@pytest.mark.parametrize("direction", ["both", "left", "right"])
@pytest.mark.parametrize("decode", ["viterbi", "mbr"])
def test_a_sentence_of_ties_gets_one_projective_tree(direction, decode):
    model = trained("depngram", order=2, direction=direction)
    for length, tree in enumerate(model.parse(["x " * n for n in range(1, 7)], decode), 1):
        assert tuple(tree.heads) in enumeration.trees(length, direction)


@pytest.mark.parametrize(
    ("kind", "order", "direction"),
    [
        ("depngram", 2, "both"),
        ("depngram", 3, "left"),
        ("depngram_kn", 2, "right"),
        ("depngram_kn", 4, "both"),
    ],
)
def test_samples_are_as_frequent_as_they_are_probable(kind, order, direction):
    text = ["a b", "a", "b a a", "a b", "b b a", "a b a"]
    model = fit(
        text, kind, dev=["b a", "a a b"], iterations=1, order=order, direction=direction
    ).model
    sentences = [s for n in (1, 2, 3, 4) for s in product(["a", "b", "<unk>"], repeat=n)]
    draws = 30_000
    expected = draws * model.log_probs(sentences).softmax(0)
    seen = Counter(map(tuple, model.sample(draws, seed=1, max_length=4)))
    observed = torch.tensor([seen[sentence] for sentence in sentences])
    assert observed.sum() == draws
    assert ((observed - expected).abs() < 4.5 * expected.sqrt() + 2).all()
    assert model.sample(5, seed=1) == model.sample(5, seed=1) != model.sample(5, seed=2)


@pytest.mark.parametrize("kind", ["depngram", "depngram_kn"])
def test_dependents_and_patterns_are_the_models_own_estimates(kind):
    model = trained(kind, order=3, direction="both")
    for head, side in [("dog", "left"), ("dog", "right"), (None, "left")]:
        assert float(model.dependents(head, side).sum()) == pytest.approx(1)
    assert trained(kind, order=2, direction="left").dependents("dog", "right") is None

    patterns = model.patterns("the dog barks")
    assert len(patterns) == 4  # the middle word cannot be the top of a projective chain
    (pattern,) = (p for p in patterns if p.words == ("dog", "barks", "the"))
    ids = [EOS, *map(model.vocabulary.id, ["the", "dog", "barks"])]
    history = [torch.tensor([symbol]) for symbol in history_of(ids, 1, (3, 1))]
    expected = model.parameters.next_probs(history, torch.tensor([ids[2]]), "both")
    assert pattern.sides == ("left", "right")
    assert pattern.probability == pytest.approx(float(expected))


def test_an_unseen_history_is_the_smoothed_unigram():
    model = trained("depngram", order=2, direction="both")
    probs, unigram = model.dependents("zebra", "left"), model.parameters.floor
    share = model.summary()["weights"]["lambda_uni"]
    assert float(probs[EOS]) == pytest.approx(1 - share)
    torch.testing.assert_close(probs[EOS + 1 :], share * unigram[EOS + 1 :])


@pytest.mark.parametrize("kind", ["depngram", "depngram_kn"])
def test_the_kept_iteration_has_the_reported_dev_perplexity(kind):
    options = {"iterations": 3, "order": 3, "dtype": "float64", "data": {"holdout": 0}}
    tuned, untuned = fit(TINY, kind, dev=DEV, **options), fit(TINY, kind, **options)
    words = sum(len(line.split()) for line in DEV)
    perplexity = math.exp(-tuned.model.log_probs(DEV).sum() / words)
    assert tuned.metrics["dev_perplexity"] == pytest.approx(perplexity)
    assert perplexity < math.exp(-untuned.model.log_probs(DEV).sum() / words)


def test_order_2_takes_200_words():
    (tree,) = trained("depngram", order=2, direction="left").parse(["the old dog sleeps " * 50])
    assert len(tree.heads) == 200
    assert math.isfinite(tree.sentence_log_prob)


@pytest.mark.parametrize("settings", [{"order": 1}, {"order": 9}, {"folds": 1}, {"prune": 2.0}])
def test_settings_out_of_range_are_named(settings):
    with pytest.raises(UserError, match=f"model.{next(iter(settings))}="):
        fit(TINY, "depngram_kn", **settings)
