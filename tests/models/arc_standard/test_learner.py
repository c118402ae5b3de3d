"""Training, storing and the two commands."""

import json
import math
from dataclasses import replace

import pytest
import torch

import depngram_torch
from depngram_torch.errors import UserError
from depngram_torch.models.arc_standard import learner
from tests.models.arc_standard.treebanks import conllu, run, trained, treebank


def test_three_sentences_train():
    model = run(treebank(3)).model
    assert model.log_probs(["the n1 v1", "never seen"]).isfinite().all()


def test_one_word_sentences_train():
    word = replace(treebank(1)[0], words=["a"], tokens=["a"], tags=["N"], heads=[0], labels=["r"])
    assert run([word]).model.parse(["a a"])[0].heads in ([0, 1], [2, 0])


def test_it_learns_that_the_noun_chooses_the_verb():
    model = run(treebank(80), treebank(12, 1), trees=12, transition_sigma=0.1).model
    # Each noun and verb stands on both sides, so only the pairing can make a difference.
    right, wrong = model.log_probs(["n1 v1", "n0 v0", "n1 v0", "n0 v1"]).view(2, 2).sum(1)
    assert right > wrong + math.log(3)


def test_lifted_trees_are_counted():
    assert trained().summary()["lifted_trees"] == 20


@pytest.mark.parametrize(
    ("missing", "message"),
    [("heads", "needs trees"), ("tags", "neither UPOS nor XPOS"), ("labels", "labelled=false")],
)
def test_a_corpus_without_annotation_gets_one_line(missing, message):
    with pytest.raises(UserError, match=message) as refusal:
        run([replace(sentence, **{missing: None}) for sentence in treebank(4)])
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("heads", [None, [2, 1], [0, 7]])
def test_a_sentence_without_a_tree_is_named(heads):
    with pytest.raises(UserError, match="line 9"):
        run([*treebank(4), replace(treebank(1)[0], heads=heads, line=9)])


@pytest.mark.parametrize(
    ("key", "value"), [("beam", 0), ("trees", 0), ("tag_sigma", 0), ("item_cost", -1)]
)
def test_bad_settings_are_named(key, value):
    with pytest.raises(UserError, match=f"model.{key}="):
        run(treebank(4), **{key: value})


def test_plain_text_as_dev_is_scored_with_a_warning(caplog):
    assert run(treebank(8), ["the n1 v1"]).metrics["dev_perplexity"] > 1
    assert "weights are not fitted" in caplog.text


def test_a_run_resumed_in_the_forest_gives_the_same_bytes(tmp_path, monkeypatch):
    data = treebank(40, nouns=8), treebank(8, 1)
    whole = run(*data, folder=tmp_path / "whole").model
    step = learner.ForestStage.step

    def interrupted(self, state, iteration):
        if iteration == 3:
            raise KeyboardInterrupt
        return step(self, state, iteration)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(learner.ForestStage, "step", interrupted)
        run(*data, folder=tmp_path / "cut")
    run(*data, folder=tmp_path / "cut", resume=True)
    stored = [(tmp_path / name / "model.safetensors").read_bytes() for name in ("whole", "cut")]
    assert stored[0] == stored[1]
    loaded = depngram_torch.load(tmp_path / "cut", "cpu")
    assert loaded.parse(data[1]) == whole.parse(data[1])
    assert torch.equal(loaded.log_probs(data[1]), whole.log_probs(data[1]))


def test_the_experiment_sweeps_scheme_and_labelling(train_cli, evaluate_cli, tmp_path):
    def chained(sentence):
        return replace(sentence, heads=list(range(len(sentence))))

    for scheme, convert in (("verbal", replace), ("chain", chained)):
        (tmp_path / scheme).mkdir()
        for seed, (split, count) in enumerate([("train", 40), ("dev", 4), ("test", 3)]):
            text = conllu(map(convert, treebank(count, seed)))
            (tmp_path / scheme / f"{split}.conllu").write_text(text)
    schemes = "data.train=verbal/train.conllu,chain/train.conllu"
    small = "model.trees=1", "train.iterations=1", "hydra.sweep.dir=runs"
    assert train_cli("-m", "experiment=kim_pate_johnson", schemes, *small).status == 0

    scores = {}
    for folder in (tmp_path / "runs").glob("[0-9]"):
        assert json.loads((folder / "metrics.json").read_text())["test_sentences"] == 3
        keys = f"checkpoint={folder}", "input=verbal/test.conllu"
        parsed = evaluate_cli(*keys, "task=parse").out
        accuracy = json.loads(evaluate_cli(*keys, "task=attachment").out)["directed"]
        scores[accuracy == 1, "\tsubj\t" in parsed] = folder
    assert len(scores) == 4
    assert "decode=viterbi" in evaluate_cli(*keys, "task=parse", "decode=mbr").refusal
