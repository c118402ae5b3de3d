"""Surprisal, predict, export and the perplexity without unknown words, as commands."""

import csv
import io
import json
import math
from pathlib import Path

import pytest

import depngram_torch

DATA = Path(__file__).parents[1] / "data"
ARPA = DATA / "arpa" / "no-unk.arpa"


def table(text):
    return list(csv.DictReader(io.StringIO(text), delimiter="\t", strict=True))


def test_the_surprisal_table_has_kenlms_scores_and_the_words_as_typed(evaluate_cli, kenlm):
    lines = ["the dog barks", "", '" the =1+1 it\'s a"b # back\\']
    Path("t.txt").write_text("\n".join(lines))
    rows = table(evaluate_cli(f"checkpoint={ARPA}", "task=surprisal", "input=t.txt").out)
    theirs = kenlm.Model(str(ARPA))
    assert [
        (int(r["sentence"]), int(r["position"]), r["word"], float(r["bits"]), int(r["unknown"]))
        for r in rows
    ] == [
        (number, position, word, pytest.approx(-p / math.log10(2), rel=1e-5), oov)
        for number, line in enumerate(lines, 1)
        for position, (word, (p, _, oov)) in enumerate(
            zip([*line.split(), "</s>"], theirs.full_scores(line), strict=True), 1
        )
        if line
    ]


def test_a_line_past_the_limit_keeps_its_rows(evaluate_cli):
    Path("t.txt").write_text("the dog barks\ndog\n")
    keys = f"checkpoint={ARPA}", "input=t.txt", "length_limit=2"
    done = evaluate_cli(*keys, "task=surprisal")
    assert [row["bits"] == "NaN" for row in table(done.out)] == [True] * 4 + [False] * 2
    assert (done.status, "line 1" in done.err) == (1, True)
    done = evaluate_cli(*keys, "task=predict", "top=1")
    assert ([row["sentence"] for row in table(done.out)], done.status) == (["2"], 1)


def test_predict_gives_the_next_words_of_each_line(evaluate_cli):
    Path("t.txt").write_text("the dog\n\n")
    done = evaluate_cli(f"checkpoint={ARPA}", "task=predict", "input=t.txt", "top=2")
    assert [(*list(r.values())[:3], float(r["probability"])) for r in table(done.out)] == [
        ("1", "1", "barks", pytest.approx(10**-0.25, 1e-5)),
        ("1", "2", "the", pytest.approx(10**-0.8, 1e-5)),
        ("2", "1", "the", pytest.approx(10**-0.2, 1e-5)),
        ("2", "2", "</s>", pytest.approx(10**-1.0, 1e-5)),
    ]


@pytest.mark.parametrize("task", ["surprisal", "predict"])
def test_other_models_refuse(evaluate_cli, task, tiny_path):
    run = DATA / "saved" / "format1" / "depngram"
    done = evaluate_cli(f"checkpoint={run}", f"task={task}", f"input={tiny_path}")
    assert "model=kneser_ney, hybrid, hybrid_neural or syntactic" in done.refusal


def test_perplexity_without_unknown_words(evaluate_cli):
    Path("t.txt").write_text("the dog barks\ndog the cat\n")
    report = json.loads(evaluate_cli(f"checkpoint={ARPA}", "input=t.txt").out)
    assert report["perplexity_with_eos"] == pytest.approx(9.17e12, 1e-3)
    assert report["perplexity_with_eos_without_oov"] == pytest.approx(3.1107, 1e-4)
    assert report["perplexity_without_oov"] == pytest.approx(10 ** (3.45 / 5), 1e-4)
    text = ARPA.read_text().replace("1=5", "1=6").replace("-99", "-inf\t<unk>\n-99")
    Path("closed.arpa").write_text(text)
    report = json.loads(evaluate_cli("checkpoint=closed.arpa", "input=t.txt").out)
    assert report["perplexity"] is None
    assert report["perplexity_with_eos_without_oov"] == pytest.approx(3.1107, 1e-4)


def test_export_says_what_was_held_out_and_its_advice_works(train_cli, evaluate_cli, kenlm):
    keys = "model=kneser_ney", "model.order=3", f"data.train={DATA / 'arpa' / 'zipf.txt'}"
    train_cli(*keys, "data.holdout=0.1", "hydra.run.dir=part")
    warning = evaluate_cli("checkpoint=part", "task=export").err
    assert "30 sentences" in warning
    assert "data.holdout=0" in warning
    metrics = json.loads(Path("part/metrics.json").read_text())
    del metrics["held_out_sentences"]  # as in a run of format 1
    Path("part/metrics.json").write_text(json.dumps(metrics))
    assert evaluate_cli("checkpoint=part", "task=export").err == warning

    train_cli(*keys, "data.holdout=0", "model.prune=[1,1,2]", "hydra.run.dir=all")
    assert not evaluate_cli("checkpoint=all", "task=export", "output=lm.arpa").err
    ours, lmplz = kenlm.Model("lm.arpa"), kenlm.Model(str(DATA / "arpa" / "zipf-pruned.arpa"))
    assert ours.score("the the a dog w39") == pytest.approx(lmplz.score("the the a dog w39"))


@pytest.mark.parametrize("tokenizer", ["treebank", "moses", "punctuation"])
def test_export_warns_if_a_decoder_would_not_find_whole_words(tokenizer, evaluate_cli):
    model = depngram_torch.train(["we don't"], "kneser_ney", data={"tokenizer": tokenizer})
    depngram_torch.save(model, "run")
    done = evaluate_cli("checkpoint=run", "task=export")
    assert ("speech decoder" in done.err) == ("don't" not in done.out)


def test_a_word_that_kenlm_takes_for_unknown_is_not_exported(evaluate_cli, kenlm):
    lines = ["the dog barks", "the <UNK> barks", "the <UNK> sleeps"]
    for run, text in {"upper": lines, "lower": [line.lower() for line in lines]}.items():
        model = depngram_torch.train(text, "kneser_ney", order=3, data={"holdout": 0})
        depngram_torch.save(model, run)
    assert "Spell it <unk>" in evaluate_cli("checkpoint=upper", "task=export").refusal
    evaluate_cli("checkpoint=lower", "task=export", "output=lm.arpa")
    expected = model.score("the cat barks")
    assert kenlm.Model("lm.arpa").score("the cat barks") == pytest.approx(expected)


def test_the_encoding_key_reaches_an_arpa_file(evaluate_cli):
    Path("t.txt").write_bytes(b"n\xe1\xb9 k\xf9\xf2 \xf8eht\xe1\n")
    keys = f"checkpoint={DATA / 'arpa' / 'latin2.arpa'}", "task=score", "input=t.txt"
    done = evaluate_cli(*keys, "encoding=iso8859-2")
    assert (done.out, done.err) == ("-1.957197\n", "")
    evaluate_cli(keys[0], "task=export", "encoding=iso8859-2", "output=utf8.arpa")
    assert evaluate_cli("checkpoint=utf8.arpa", *keys[1:], "encoding=iso8859-2").out == done.out


def test_predict_keeps_to_lines_with_a_model_of_prose(evaluate_cli):
    data = {"holdout": 0, "split_sentences": True}
    depngram_torch.save(depngram_torch.train(["the dog barks"], "kneser_ney", data=data), "run")
    Path("t.txt").write_text("the\nthe dog\n")
    rows = table(evaluate_cli("checkpoint=run", "task=predict", "input=t.txt", "top=1").out)
    assert [row["word"] for row in rows] == ["dog", "barks"]
