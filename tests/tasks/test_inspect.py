"""Inspection of a grammar whose structure the text forces."""

import pytest

import depngram_torch
from depngram_torch.diagrams.text import format_dependents, format_patterns
from depngram_torch.errors import UserError
from depngram_torch.tasks.inspect import dependents, patterns

# With two words a line and the head last, each line has one tree.
TRAIN = [*["the dog"] * 8, *[", dog"] * 6, *["<unk> dog"] * 4, *["a dog"] * 2, "a cat", "神马 猫"]


@pytest.fixture(scope="module")
def model():
    settings = {"order": 2, "direction": "left", "data": {"tune_on_repeats": True}}
    return depngram_torch.train(TRAIN, dev=TRAIN, test=TRAIN, iterations=1, **settings)


def words(column):
    return [row["word"] for row in column["dependents"]]


def test_dependents_are_ranked_with_their_relative_frequencies(model):
    report = dependents(model, "dog", top=4)
    assert words(report["left"]) == ["the", ",", "<unk>", "a"]
    probs = [row["probability"] for row in report["left"]["dependents"]]
    assert [*probs, report["left"]["stop"]] == pytest.approx([0.2, 0.15, 0.1, 0.05, 0.5], abs=0.01)
    assert report["right"] is None
    assert "right dependents of dog: none" in format_dependents(report)


def test_hidden_rows_make_room_for_others(model):
    report = dependents(model, "dog", top=2, drop_punctuation=True, drop_unknown=True)
    assert words(report["left"]) == ["the", "a"]


def test_no_head_means_the_root(model):
    assert words(dependents(model, None, top=1)["root"]) == ["dog"]
    assert dependents(model, "</s>") == dependents(model, None)


def test_patterns_name_the_side(model):
    report = patterns(model, "the dog")
    assert report["patterns"][0]["probability"] == pytest.approx(0.2, abs=0.01)
    assert format_patterns(report).splitlines()[2].endswith("  the (left of) dog")


@pytest.mark.parametrize(("word", "near"), [("dgo", "dog"), ("CAT", "cat"), ("神码", "神马")])
def test_an_unknown_word_gets_near_spellings(model, word, near):
    with pytest.raises(UserError, match=f"near spellings: {near}"):
        dependents(model, word)
    with pytest.raises(UserError, match=f"near spellings: {near}"):
        patterns(model, f"the {word}")
