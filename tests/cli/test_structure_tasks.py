"""Parse, attachment, inspect, sample and export, and the papers' experiments, as commands."""

import json
from pathlib import Path

import conllu
import pytest

import depngram_torch
from depngram_torch.cli import evaluate, train
from depngram_torch.io.files import read_lines

LINES = ["the old dog barks loudly .", "a cat sleeps all day .", "the cat sees a dog ."] * 5


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("structure")
    (folder / "text.txt").write_text("\n".join(LINES))
    for kind in ("depngram", "kneser_ney"):
        model = depngram_torch.train(LINES, kind, dev=LINES, test=LINES, order=2)
        depngram_torch.save(model, folder / kind)
    return folder


@pytest.fixture
def run(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)

    def run(*words, checkpoint="depngram"):
        evaluate.main([f"checkpoint={checkpoint}", *words])
        return capsys.readouterr().out

    return run


def test_a_model_agrees_with_its_own_parses(run):
    assert run("task=parse", "input=text.txt", "output=own.conllu") == ""
    report = json.loads(run("task=attachment", "input=own.conllu"))
    assert (report["directed"], report["undirected"], report["words"]) == (1, 1, 90)


def test_long_lines_keep_their_place_and_fail_the_command(run, capsys):
    with pytest.raises(SystemExit, match="1"):
        run("task=parse", "input=text.txt", "length_limit=5")
    assert len(conllu.parse(capsys.readouterr().out)) == len(LINES)


def test_inspect_prints_the_same_words_as_text_and_json(run):
    report = json.loads(run("task=inspect", "head=dog", "top=3", "format=json"))
    rows = run("task=inspect", "head=dog", "top=3").splitlines()[2:5]
    assert [row.split()[-1] for row in rows] == [x["word"] for x in report["left"]["dependents"]]


@pytest.mark.parametrize("checkpoint", ["depngram", "kneser_ney"])
def test_samples_follow_the_seed_and_the_limit(run, checkpoint):
    keys = ["task=sample", "count=20", "max_length=6"]
    first, again, other = (run(*keys, f"seed={n}", checkpoint=checkpoint) for n in (1, 1, 2))
    assert first == again != other
    assert [1 <= len(line.split()) <= 6 for line in first.splitlines()] == [True] * 20


@pytest.mark.parametrize("name", ["lm.arpa", "lm.arpa.gz", "lm.arpa.bz2", "lm.arpa.xz"])
def test_export_is_compressed_as_its_name_says(run, name):
    text = run("task=export", checkpoint="kneser_ney")
    run("task=export", f"output={name}", checkpoint="kneser_ney")
    assert list(read_lines(name)) == text.splitlines()
    assert (Path(name).read_bytes() == text.encode()) == (name == "lm.arpa")


def test_kenlm_reads_the_export(run, kenlm):
    run("task=export", "output=lm.arpa", checkpoint="kneser_ney")
    expected = depngram_torch.load("kneser_ney").score("the cat barks twice")
    assert kenlm.Model("lm.arpa").score("the cat barks twice") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("checkpoint", "words", "remedy"),
    [
        ("depngram", ["task=export"], "model=kneser_ney"),
        ("kneser_ney", ["task=parse", "input=text.txt", "format=html"], "model=depngram"),
        ("depngram", ["task=inspect", "head=a", "phrase=a b"], "one at a time"),
    ],
)
def test_a_failed_task_leaves_the_old_output(run, capsys, checkpoint, words, remedy):
    Path("old").write_text("kept")
    with pytest.raises(SystemExit, match="1"):
        run(*words, "output=old", checkpoint=checkpoint)
    assert remedy in capsys.readouterr().err
    assert Path("old").read_text() == "kept"


@pytest.mark.parametrize(
    ("name", "kind", "direction"),
    [
        ("ding_yamamoto_english", "depngram", "both"),
        ("ding_yamamoto_german", "depngram", "both"),
        ("ding_yamamoto_spanish", "depngram", "both"),
        ("ding_yamamoto_japanese", "depngram", "left"),
        ("ding_yamamoto_weibo", "depngram", "both"),
        ("lee_choi_korean", "pdg", "left"),
    ],
)
def test_each_experiment_trains_on_the_users_corpus(folder, tmp_path, name, kind, direction):
    train.main([f"experiment={name}", f"data.train={folder}/text.txt", f"hydra.run.dir={tmp_path}"])
    model = depngram_torch.load(tmp_path)
    assert (model.kind, model.settings.direction) == (kind, direction)


def test_an_experiment_asks_for_its_corpus(tmp_path, capsys):
    with pytest.raises(SystemExit, match="1"):
        train.main(["experiment=lee_choi_korean", f"hydra.run.dir={tmp_path}"])
    assert "data.train=" in capsys.readouterr().err
