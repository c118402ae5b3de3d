"""States, surprisals and the next word, against the chart and against sums to one."""

import copy
import math
import pickle
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch

import depngram_torch
from depngram_torch.errors import UserError
from depngram_torch.models import store
from tests.contract import TEACHER
from tests.models.dependency_tools import DATA, SENTENCES, TINY, trained

LONG = "the old dog sees a cat on the zebra mat and the cat sees a dog on the old mat"
MODELS = [
    ("kneser_ney", {"order": 1}),
    ("kneser_ney", {"order": 4, "prune": (0, 0, 1)}),
    ("hybrid", {"window": None}),
    ("hybrid", {"order": 2, "window": 1, "head": False}),
    ("hybrid", {"order": 3, "window": 3}),
    ("hybrid_neural", {"size": 8, "learning_rate": 0.2}),
    ("syntactic", {"size": 8, "learning_rate": 0.2, "teacher": TEACHER}),
    ("syntactic", {"size": 8, "learning_rate": 0.2, "head": False}),
]


@pytest.fixture(params=MODELS, ids=str)
def model(request):
    kind, settings = request.param
    return trained(kind, **settings)


def walk(model, sentence, bos=True):
    """Each word's ln p and then that of `</s>`, and the states before them."""
    scores, states = [], [model.start(bos)]
    for word in sentence.split():
        log_prob, state = model.advance(states[-1], word)
        scores.append(log_prob)
        states.append(state)
    return [*scores, model.finish(states[-1])], states


def test_the_words_add_up_to_the_sentence(model):
    sentences = [*SENTENCES, LONG, *TINY]
    results = model.log_probs(model.read(sentences)).tolist(), model.surprisals(sentences)
    for sentence, total, bits in zip(sentences, *results, strict=True):
        scores, _ = walk(model, sentence)
        assert sum(scores) == pytest.approx(total)
        assert (-math.log(2) * bits).tolist() == pytest.approx(scores)
        assert model.score(sentence) * math.log(10) == pytest.approx(total)
        assert [p * math.log(10) for p, _, _ in model.full_scores(sentence)] == pytest.approx(
            scores
        )


@pytest.mark.parametrize("bos", [True, False])
def test_each_distribution_sums_to_one_and_is_what_advance_gives(model, bos):
    _, states = walk(model, LONG, bos)
    log_probs = model.next_log_probs(states)
    assert log_probs.exp().sum(1).tolist() == pytest.approx([1] * len(states))
    for state, row in list(zip(states, log_probs.tolist(), strict=True))[::3]:
        assert [model.advance(state, w)[0] for w in model.vocabulary.words] == pytest.approx(row)


def test_a_state_outlives_its_use(model):
    scores, states = walk(model, "the dog barks")
    kept = {state: position for position, state in enumerate(states)}
    walk(model, LONG)
    model.advance(states[1], "cat")
    log_prob, again = model.advance(states[1], "dog")
    assert (log_prob, again) == (scores[1], states[2])
    assert again in kept
    assert model.finish(copy.deepcopy(states[3])) == scores[3]
    assert pickle.loads(pickle.dumps(model)).score("the dog") == model.score("the dog")


def test_predictions_are_the_top_of_the_distribution(model):
    probs = model.next_log_probs([walk(model, "the old")[1][-1]])[0].exp()
    found = model.predict("the old", top=3)
    assert [p for _, p in found] == pytest.approx(probs.topk(3).values.tolist())
    assert all(probs[model.vocabulary.words.index(word)] == pytest.approx(p) for word, p in found)
    everything = dict(model.predict("", top=10**6))
    assert "<s>" not in everything
    assert sum(everything.values()) == pytest.approx(1)


def test_a_hybrid_draws_sentences_as_often_as_it_expects_them():
    model, draws = trained("hybrid", order=3, window=3), 600
    counts = Counter(map(tuple, model.sample(draws, seed=1)))
    not_empty = 1 - math.exp(model.finish(model.start()))
    for words, count in counts.most_common(4):
        expected = draws * float(model.log_probs([words]).exp()) / not_empty
        assert abs(count - expected) < 4 * math.sqrt(expected)
    assert max(map(len, model.sample(20, max_length=2))) == 2


def test_blank_and_overlong_sentences():
    model = copy.copy(trained("hybrid", order=3, window=3))
    model.length_limit = 2
    blank, long, short = model.surprisals(["", "the dog barks", "dogs bark"])
    assert blank.tolist() == pytest.approx([-model.finish(model.start()) / math.log(2)])
    assert (long.isnan().tolist(), short.isfinite().tolist()) == ([True] * 4, [True] * 3)
    assert math.isnan(model.score("the dog barks"))
    assert model.surprisals([]) == []
    assert model.next_log_probs([]).shape == (0, len(model.vocabulary))


@pytest.mark.parametrize("tokenizer", ["whitespace", "treebank"])
def test_every_way_of_scoring_preprocesses_alike(tokenizer):
    data = {"lowercase": True, "drop_punctuation": True, "numbers": True, "tokenizer": tokenizer}
    text = ["The café , has 12 dogs .", "the dog doesn't bark"]
    model = depngram_torch.train(text, "kneser_ney", order=3, data=data | {"holdout": 0})
    lines = ["THE Cafe\u0301 , has 7 N dogs", ", .", "", "the\tdog doesn't", "<unk> dogs !"] * 2
    expected = model.log_probs(model.read(lines))
    assert torch.allclose(model.log_probs(lines), expected)
    assert torch.allclose(model.log_probs(lines[:5]), expected[:5])
    assert sum(walk(model, "THE Cafe\u0301 , has 7 dogs")[0]) == pytest.approx(
        float(model.log_probs([["the", "café", "has", "12", "dogs"]]))
    )
    assert model.score("The dog doesn't , </s>", eos=False) * math.log(10) == pytest.approx(
        float(model.log_probs(["the dog doesn't"]))
    )


def test_wrong_arguments_are_refused():
    model, hybrid = depngram_torch.load(DATA / "pruned.arpa"), trained("hybrid", window=None)
    for call, message in [
        (lambda: model.advance(hybrid.start(), "tea"), "state from this model"),
        (lambda: model.advance(model.start(), ["tea"]), "A word is a string"),
        (lambda: model.advance(model.start(), 3), "A word is a string"),
        (lambda: model.next_log_probs(model.start()), "wrap it"),
        (lambda: model.surprisals("tea or"), "wrap it"),
        (lambda: model.surprisals({"text": ["tea"]}), "column"),
        (lambda: model.log_probs({"tea"}), "no order"),
        (lambda: model.predict("tea", top=0), "top=0"),
        (lambda: model.BaseScore(model.start(), "tea", depngram_torch.State()), r"State\(\)"),
    ]:
        with pytest.raises(UserError, match=message):
            call()


def test_other_models_name_those_that_can():
    model = trained("depngram")
    for call in [
        model.start,
        lambda: model.surprisals(["a"]),
        lambda: model.predict("a"),
        lambda: model.full_scores("a"),
        lambda: model.score("a", eos=False),
    ]:
        with pytest.raises(UserError, match=r"ARPA.*kneser_ney.*hybrid.*hybrid_neural"):
            call()
    assert model.score("dogs bark") == float(model.log_probs(["dogs bark"])) / math.log(10)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's memory maps")
@pytest.mark.parametrize("maps", [True, False], ids=["mapped", "copied, as on Windows"])
def test_queries_read_a_saved_run_from_its_file(maps, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MAPS_FILES", maps)
    monkeypatch.setattr(store, "MAPPED_FROM", 0)
    depngram_torch.save(trained("kneser_ney", order=3), tmp_path)
    model = depngram_torch.load(tmp_path, "cpu")
    assert model.score("the dog") == trained("kneser_ney", order=3).score("the dog")
    address = model.word_scorer.events[-1].keys.ctypes.data
    spans = [
        [int(end, 16) for end in line.split()[0].split("-")]
        for line in Path("/proc/self/maps").read_text().splitlines()
        if str(tmp_path) in line
    ]
    assert [low <= address < high for low, high in spans] == [True] * maps
