"""Entropy, rank and frequency, and how a table combines the measures of several tokens."""

import csv
import math
from pathlib import Path

import pytest

import depngram_torch
from depngram_torch import UserError
from tests.contract import DATA, TEACHER
from tests.models.dependency_tools import SENTENCES, TINY, trained

ALL = ["entropy", "rank", "frequency", "storage", "integration", "reanalysis"]


def syntactic():
    return trained("syntactic", size=8, learning_rate=0.2, teacher=TEACHER)


@pytest.mark.parametrize("kind", ["kneser_ney", "hybrid", "syntactic"])
def test_each_measure_is_that_of_the_words_asked_one_by_one(kind):
    model = syntactic() if kind == "syntactic" else trained(kind)
    rows = iter(model.surprisal_table(SENTENCES, measures=ALL[:3]))
    text = " ".join(TINY).split()
    for sentence in SENTENCES:
        state = model.start()
        for word in [*sentence.split(), "</s>"]:
            probs = {w: math.exp(model.advance(state, w)[0]) for w in model.vocabulary.words}
            own, row = probs.get(word, probs["<unk>"]), next(rows)
            assert row["entropy"] == pytest.approx(
                -sum(p * math.log2(p) for p in probs.values() if p)
            )
            # Equal probabilities may round either way.
            fewest, most = (
                1 + sum(p > own * by for p in probs.values()) for by in (1.0001, 0.9999)
            )
            assert fewest <= row["rank"] < most
            count = len(TINY) if word == "</s>" else text.count(word) or 0.5
            assert row["frequency"] == pytest.approx(-math.log2(count / len(text)))
            state = model.advance(state, word)[1]


def test_frequency_is_stored_with_a_model_and_is_the_unigram_in_an_arpa_file(tmp_path):
    depngram_torch.save(depngram_torch.train(["a a a b"], "kneser_ney"), tmp_path)
    (row, *_) = depngram_torch.load(tmp_path).surprisal_table(["b"], measures="frequency")
    assert row["frequency"] == 2
    lines = (DATA / "pruned.arpa").read_text().splitlines()
    log10 = next(float(cells[0]) for cells in map(str.split, lines) if cells[1:2] == ["tea"])
    arpa = depngram_torch.load(DATA / "pruned.arpa")
    (_, row, _) = arpa.surprisal_table(["or tea"], measures=["frequency"])
    assert row["frequency"] == pytest.approx(-log10 * math.log2(10))


def test_no_measure_looks_ahead():
    first, second = (
        list(syntactic().surprisal_table([text], measures=ALL))[:3]
        for text in ("the old dog barks", "the old dog sees a cat on the mat")
    )
    assert first == [pytest.approx(row) for row in second]


def test_a_rows_measures_are_combined_from_its_tokens():
    cells = [{"item": 1, "text": text} for text in ("the old dog", "", "barks")]
    options = {"field": "text", "group": "item", "measures": ALL}
    tokens = list(syntactic().surprisal_table(cells, **options))
    subject, empty, verb = syntactic().surprisal_table(cells, per="row", **options)
    columns = {name: [token[name] for token in tokens[:3]] for name in ALL}
    expected = {name: sum(columns[name]) for name in ("frequency", "integration", "reanalysis")}
    expected |= {name: columns[name][0] for name in ("entropy", "rank")}
    expected["storage"] = columns["storage"][-1]
    assert {name: subject[name] for name in ALL} == pytest.approx(expected)
    assert all(math.isnan(empty[name]) and verb[name] == tokens[3][name] for name in ALL)


def test_the_command_adds_a_column_for_each_and_nan_for_a_long_line(evaluate_cli):
    depngram_torch.save(syntactic(), "run")
    Path("words.csv").write_text("frequency,text\n7,the dog barks\n8,a cat sees the old dog\n")
    keys = "checkpoint=run task=surprisal input=words.csv field=text per=row length_limit=4"
    done = evaluate_cli(*keys.split(), "measures=[frequency,storage]")
    short, long = csv.DictReader(done.out.splitlines(), delimiter="\t")
    (expected,) = syntactic().surprisal_table(["the dog barks"], per="row", measures=ALL)
    assert (short["frequency"], long["storage"]) == ("7", "NaN")
    assert float(short["frequency_2"]) == pytest.approx(expected["frequency"])
    assert float(short["storage"]) == pytest.approx(expected["storage"], abs=1e-5)
    assert "line 3" in done.err


@pytest.mark.parametrize(("name", "message"), [("storage", "model=syntactic"), ("size", "entropy")])
def test_a_measure_that_the_model_lacks_is_refused(name, message):
    with pytest.raises(UserError, match=message):
        trained("kneser_ney").surprisal_table(SENTENCES, measures=[name])


def test_beside_a_model_with_a_stack_one_without_gets_nan(train_cli, evaluate_cli, tiny_path):
    depngram_torch.save(syntactic(), "trees")
    keys = "model=syntactic model.head=false model.size=8 train.iterations=1 hydra.run.dir=control"
    assert "task=parse" not in train_cli(*keys.split(), f"data.train={tiny_path}").out
    Path("text.txt").write_text("the dog barks\n")
    keys = "task=surprisal input=text.txt per=row measures=[rank,storage]"
    done = evaluate_cli("checkpoint=[control,trees]", *keys.split())
    control, trees = csv.DictReader(done.out.splitlines(), delimiter="\t")
    assert control["storage"] == "NaN" != trees["storage"] and control["rank"].isdigit()
    assert "out of measures=" in evaluate_cli("checkpoint=control", *keys.split()).refusal


def test_a_words_frequency_leaves_its_punctuation_out():
    keys = {"tokenizer": "punctuation", "holdout": 0}
    model = depngram_torch.train(["a, a a a b b b"], "kneser_ney", data=keys)
    with_mark, bare, _ = model.surprisal_table(["a, a"], per="word", measures=["frequency"])
    assert with_mark["frequency"] == bare["frequency"] == 1
