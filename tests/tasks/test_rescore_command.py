import json
from pathlib import Path

import pytest

import depngram_torch
from depngram_torch.rescoring.nbest import Hypothesis, NBest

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


def test_a_reference_without_a_hypothesis_counts_as_deleted(evaluate_cli, tiny_path):
    Path("lists").mkdir()
    tables = {"text": "u1-1 the dog barks", "score": "u1-1 -3"}
    for name, text in (tables | {"ref": "u1 the dog barks\nu2 the dog barks"}).items():
        Path("lists", name).write_text(text)
    arpa = tiny_path.parent / "pruned.arpa"
    done = evaluate_cli("task=rescore", f"checkpoint={arpa}", "input=lists", "lm_weight=1")
    assert json.loads(done.out)["error_rate"] == 0.5


def test_espnet_lists_are_rescored(evaluate_cli):
    depngram_torch.train(["the dog barks"] * 3, "kneser_ney", folder="lm")
    for rank, text, score in [(1, "dog the barks", -1.0), (2, "the dog barks", -1.5)]:
        folder = Path(f"lists/{rank}best_recog")
        folder.mkdir(parents=True)
        (folder / "text").write_text(f"1988-147956-0001 {text}\n")
        (folder / "score").write_text(f"1988-147956-0001 tensor({score})\n")
    done = evaluate_cli("task=rescore", "checkpoint=lm", "input=lists", "lm_weight=1", "output=-")
    assert done.out == "1988-147956-0001 the dog barks\n"


def test_moses_lists_are_read_and_other_text_is_named(rescore):
    Path("lists").write_text(
        "\n0 ||| the barks |0-1| dog |2-2| ||| LM0= -9.1 TM0= -2.0 ||| -1.0 ||| 0-0 1-2\n"
        "0 ||| the dog barks ||| 0-0 1-1 ||| F0= -8.0 ||| -1.5\n"  # as Marian writes it
        "1 |||  ||| LM0= 0 ||| -3\n"
    )
    chosen = map(json.loads, rescore("lm_weight=1", "output=-").out.splitlines())
    assert [(one["id"], one["text"]) for one in chosen] == [(0, "the dog barks"), (1, "")]
    assert '"the barks dog"' in rescore("lm_weight=0", "output=-").out
    Path("lists").write_text("0 ||| a ||| LM0= 0 ||| -1\n0 ||| a ||| LM0= 0\n")
    assert "lists, line 2" in rescore("lm_weight=1").refusal
    for line in ("0\tthe dog barks\t-1.5", "-1.5 -20.1 3 the dog barks", '"the dog",-1.5'):
        Path("lists").write_text(line)
        assert "not valid JSON, nor Moses's" in rescore("lm_weight=1").refusal


@pytest.mark.parametrize(
    ("heard", "spoken", "named"),
    [
        ("31 18 4", "the dog barks", "hypotheses"),
        ("31 18 4", None, "hypotheses"),
        ("the dog barks", "31 18 4", "references"),
        ("the 2 dogs", "the dogs", None),
    ],
)
def test_word_ids_are_refused(rescore, heard, spoken, named):
    Path("lists").write_text(NBest("u", [Hypothesis(heard, -1.0)], spoken).to_json())
    done = rescore("lm_weight=1")
    assert f"The {named} of lists look like word ids" in done.refusal if named else not done.status
