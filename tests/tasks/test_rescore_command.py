import json
from pathlib import Path

import pytest

import depngram_torch
from depngram_torch.tasks.nbest import Hypothesis, NBest

LISTS = [
    NBest(
        "u", [Hypothesis("the barks dog", -1.0), Hypothesis("the dog barks", -1.5)], "the dog barks"
    ),
    NBest(
        "v", [Hypothesis("the dog sleeps", -3.0), Hypothesis("the sleeps", -9.0)], "a dog sleeps"
    ),
]


@pytest.fixture
def rescore(evaluate_cli, tiny_path):
    model = depngram_torch.train(tiny_path.read_text().splitlines(), "kneser_ney", order=2)
    depngram_torch.save(model, "run")
    Path("lists").write_text("\n".join(nbest.to_json() for nbest in LISTS))
    return lambda *keys: evaluate_cli("task=rescore", "checkpoint=run", "input=lists", *keys)


@pytest.mark.parametrize("keys", [["lm_weight=1"], ["tune=lists", "tokenizer=treebank"]])
def test_the_report_and_the_choices(rescore, keys):
    report = json.loads(rescore("output=chosen", *keys).out)
    rates = [report[f"{kind}error_rate"] for kind in ("", "baseline_", "oracle_")]
    assert rates == pytest.approx([1 / 6, 3 / 6, 1 / 6])
    assert report["lm_weight"] > 0 and report["p_value"] == 1
    assert list(map(json.loads, Path("chosen").read_text().splitlines())) == [
        {"id": "u", "text": "the dog barks", "index": 1},
        {"id": "v", "text": "the dog sleeps", "index": 0},
    ]


def test_an_arpa_file_cancels_the_run_that_it_came_from(rescore, evaluate_cli):
    evaluate_cli("task=export", "checkpoint=run", "output=lm.arpa")
    report = json.loads(rescore("checkpoint=[run,lm.arpa]", "lm_weight=[1,-1]").out)
    assert (report["lm_weight"], report["changed"]) == ([1, -1], 0)


def test_kaldi_files_give_kaldi_text(rescore):
    Path("kaldi").mkdir()
    Path("kaldi/text").write_text("u-1 the barks dog\nu-2 the dog barks\n")
    Path("kaldi/ac_cost").write_text("u-1 100\nu-2 150\n")
    keys = "input=kaldi", "lm_weight=1", "output=-"
    assert rescore(*keys).out == "u the barks dog\n"
    assert rescore(*keys, "acoustic_scale=0.01").out == "u the dog barks\n"


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ([], "tune=FILE"),
        (["lm_weight=[1,2]"], "one entry for each"),
        (["lm_weight=inf"], "finite"),
        (["lm_weight=1", "output=./lists"], "overwritten"),
    ],
)
def test_refusals(rescore, keys, cause):
    assert cause in rescore(*keys).refusal
