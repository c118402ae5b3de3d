import io
import json
import math
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from depngram_torch import train
from tests.contract import train_tiny
from tests.toy import SENTENCES

LN2 = math.log(2)


@pytest.fixture
def evaluate(evaluate_cli, toy_model, tmp_path):
    """Evaluates a model that gives each word 1/2, and takes at most six."""
    train(SENTENCES, "toy", test=["A b z"], data={"lowercase": True}, folder=tmp_path / "run")
    Path("text").write_text("a B\n\nnever\na b c a b c a\nc\n")
    return lambda *words: evaluate_cli("checkpoint=run", *words)


def test_score_keeps_every_line_in_its_place(evaluate):
    done = evaluate("task=score", "input=text")
    expected = [-2 * LN2, -math.inf, -math.inf, math.nan, -LN2]
    assert list(map(float, done.out.splitlines())) == pytest.approx(expected, nan_ok=True)
    assert "text, line 4: 7 words" in done.err
    assert "length_limit" in done.err
    assert done.status == 1


def test_the_length_limit_can_be_raised(evaluate):
    done = evaluate("task=score", "input=text", "length_limit=7", "output=scores")
    assert (done.status, done.out) == (0, "")
    assert float(Path("scores").read_text().split()[3]) == pytest.approx(-7 * LN2)


def test_a_wider_beam_finds_more_of_the_sum(evaluate_cli):
    model = train_tiny("arc_standard", folder="arc").model
    Path("text").write_text("the old dog sees the cat\n")
    keys = "checkpoint=arc", "task=score", "input=text"
    narrow, wide = (float(evaluate_cli(*keys, f"beam={beam}").out) for beam in (1, 50))
    model.settings = replace(model.settings, beam=50)
    assert narrow < wide == pytest.approx(float(model.log_probs(["the old dog sees the cat"])))


def test_perplexity_without_input_is_the_runs_own(evaluate):
    report = json.loads(evaluate().out)
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert report["perplexity"] == metrics["test_perplexity"] == pytest.approx(2)
    assert report["perplexity_with_eos"] == pytest.approx(2 ** (3 / 4))
    assert (report["sentences"], report["words"], report["oov"]) == (1, 3, 1)


def test_perplexity_owns_up_to_long_and_impossible_lines(evaluate):
    done = evaluate("input=text")
    report = json.loads(done.out, parse_constant=pytest.fail)
    assert (report["perplexity"], report["sentences"], report["skipped"]) == (None, 3, 1)
    assert "cannot produce 1 of" in done.err
    assert done.status == 1


def test_standard_input_gets_the_models_preprocessing(evaluate, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(b"A B\n"))))
    assert json.loads(evaluate("input=-").out)["oov"] == 0


@pytest.mark.parametrize(
    "name",
    ["a b.txt", "été.txt", "a,b", "a=b", "[1].txt", "[a]", "(1)", "1.50", "true", "it's", "a\\"],
)
def test_any_file_name_can_be_given_as_it_is(evaluate, name):
    Path(name).write_text("a b c\n")
    assert json.loads(evaluate(f"input={name}").out)["words"] == 3


def test_no_folder_is_left_behind(evaluate, tmp_path):
    before = set(tmp_path.rglob("*"))
    assert len(evaluate("-m", "length_limit=5,6").out.splitlines()) == 2
    assert evaluate().status == 0
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["checkpoint=null"], "add checkpoint=RUN"),
        (["checkpoint=nowhere"], "nowhere does not exist"),
        (["checkpoint=[run,là]"], "one path"),
        (["task=scor"], "did you mean score?"),
        (["task=score"], "add input=FILE"),
        (["inptu=text"], "did you mean input?"),
        (["decode=mbr"], "a key of task=attachment or parse"),
        (["input=missing"], "missing does not exist"),
        (["input=text", "output=."], "is a folder"),
        (["task=score", "input=text", "output=./text"], "overwritten"),
        (["input=text", "output=run"], "overwritten"),
        (["input=text", "beam=3"], "has no beam"),
        (["length_limit=0"], "1 or more"),
        (["text"], "not key=value"),
        (["--input", "text"], "--input is not a flag"),
    ],
)
def test_mistakes_get_a_remedy(evaluate, words, message):
    assert message in evaluate(*words).refusal


def test_help_has_examples_and_each_tasks_keys(evaluate_cli):
    text = evaluate_cli("--help").out
    assert "depngram-evaluate checkpoint=RUN" in text
    assert "decode=null top=null" in text
    assert "# a file, or - for standard input" in text
