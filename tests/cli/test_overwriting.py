"""No command writes over what it reads, or over a user's file in a run folder."""

import gzip
import json
import os
import shutil
from contextlib import chdir
from dataclasses import fields
from pathlib import Path

import pytest

from depngram_torch import UserError, load, save, train
from depngram_torch.cli import evaluate
from depngram_torch.cli.catalogue import TASKS, task_module
from depngram_torch.cli.train import main

DATA = Path(__file__).parents[1] / "data"
RUN_FILES = ["model.json", "model.safetensors", "vocabulary.json", "metrics.json", "test.jsonl"]
RUN_FILES += ["run.json", "train.log", ".hydra/overrides.yaml"]
# The files that each task reads, beside the model and `input`.
OWN_FILES = {"parse": ["corrections"], "rescore": ["tune"], "convert": ["references"]}
# Its other keys that take any string. A new key must join one of these two.
NOT_READ = {"head", "phrase", "word", "good", "bad", "by", "group", "order_by", "lists"}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    with chdir(folder):
        for name in ("a.txt", "b.txt", "test.txt", "input.txt"):
            shutil.copy(DATA / "tiny.txt", name)
        shutil.copy(DATA / "tiny.conllu", "own.conllu")
        keys = "model.order=2 train.iterations=1 data.holdout=0 hydra.run.dir=run"
        main(["data.train=[a.txt,b.txt]", "data.test=test.txt", *keys.split()])
    return folder


@pytest.fixture
def project(trained, tmp_path, monkeypatch):
    """A copy, in which the run's text is only where it was typed."""
    shutil.copytree(trained, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def run_task(**keys):
    """The command less Hydra, which would take a tenth of a second each time."""
    shared = {key.name: key.default for key in fields(task_module("request").Request)}
    return evaluate._run(shared | {"checkpoint": "run"} | keys)


@pytest.mark.parametrize("task", TASKS)
def test_no_task_writes_over_a_file_that_it_reads(task, project):
    own = OWN_FILES.get(task, [])
    strings = {key.name for key in fields(task_module(task).Options) if "str" in str(key.type)}
    assert strings - NOT_READ == set(own)
    keys = {"task": task, "input": "input.txt", **dict.fromkeys(own, "own.conllu")}
    read = ["input.txt", "a.txt", "b.txt", "test.txt", *["own.conllu"] * len(own)]
    before = snapshot()
    for key in ["output", *["lists"] * (task == "convert")]:
        for file in (*read, *(f"run/{name}" for name in RUN_FILES)):
            with pytest.raises(UserError, match="would be overwritten"):
                run_task(**keys, **{key: file})
    assert snapshot() == before


def test_files_are_compared_and_not_their_names(project):
    os.link("input.txt", "hard")
    Path("soft").symlink_to("run/model.json")
    for output in ("hard", "soft", "run/nowhere/../../a.txt", str(Path("b.txt").absolute())):
        with pytest.raises(UserError, match="would be overwritten"):
            run_task(task="score", checkpoint="run/model.json", input="input.txt", output=output)


def test_the_training_text_is_known_from_another_directory(trained, evaluate_cli):
    done = evaluate_cli(f"checkpoint={trained / 'run'}", f"output={trained / 'b.txt'}")
    assert "b.txt is the data.train of" in done.refusal


def test_the_file_on_standard_input_is_safe(project):
    earlier = os.dup(0)
    with Path("input.txt").open() as file:
        os.dup2(file.fileno(), 0)
    try:
        with pytest.raises(UserError, match="read as input"):
            run_task(task="score", input="-", output="input.txt")
    finally:
        os.dup2(earlier, 0)
        os.close(earlier)


def test_another_runs_model_and_the_files_of_a_kaldi_folder_are_safe(project):
    save(load("run"), "saved")
    Path("kaldi").mkdir()
    Path("kaldi/text").write_text("u-1 the dog barks\n")
    Path("kaldi/score").write_text("u-1 0\n")
    keys = {"task": "rescore", "input": "kaldi", "lm_weight": 1}
    for output in ("saved/model.json", "kaldi/text", "kaldi/score"):
        with pytest.raises(UserError, match="would be overwritten"):
            run_task(**keys, output=output)
    for output in ("saved/metrics.json", "kaldi/best", "run/best") * 2:
        assert run_task(**keys, output=output) == 0
        assert Path(output).read_text() == "u the dog barks\n"


@pytest.mark.parametrize(
    ("name", "numbered"),
    [("d.conllu", "d.{}.conllu"), ("d.conllu.gz", "d.{}.conllu.gz"), ("d", "d.{}")],
)
def test_trees_that_were_corrected_in_place_are_kept(name, numbered, project, caplog):
    def parse():
        assert run_task(task="parse", input="input.txt", output=name) == 0
        return Path(name).read_bytes()

    draft, files = parse(), set(snapshot())
    assert (parse(), set(snapshot())) == (draft, files)
    for number in (1, 2):
        corrected = f"# corrected {number} times\n".encode("utf-16")
        corrected = gzip.compress(corrected) if name.endswith(".gz") else corrected
        Path(name).write_bytes(corrected)
        assert parse() == draft
        assert Path(numbered.format(number)).read_bytes() == corrected
        assert f"kept as {Path(numbered.format(number)).resolve()}" in caplog.text


def test_trees_are_kept_from_another_tasks_output_but_scores_are_replaced(project):
    trees = Path("own.conllu").rename("own").read_bytes()
    run_task(task="score", input="input.txt", output="own")
    run_task(task="perplexity", output="own")
    assert [path.read_bytes() for path in Path().glob("own.*")] == [trees]


@pytest.mark.parametrize(
    "keys",
    [
        ["model=mixture", "model.members=[link]"],
        ["model=mixture", "model.members=[run/model.json]"],
        ["data.train=a.txt", "data.test=run/test.jsonl"],
        ["data.train=[a.txt,run/train.log]"],
    ],
)
def test_a_run_does_not_replace_what_it_reads(keys, project, train_cli):
    Path("link").symlink_to("run")
    before = snapshot()
    assert "is read as" in train_cli(*keys, "hydra.run.dir=run", "overwrite=true").refusal
    assert snapshot() == before


def test_nor_does_a_mixture_from_python(project):
    with pytest.raises(UserError, match=r"read as model\.members"):
        train(None, "mixture", members=[Path("run")], folder="run", overwrite=True)
    assert load("run").kind == "depngram"


@pytest.mark.parametrize("content", ['{"words": ["mine"], "settings": {}}', "mine"])
@pytest.mark.parametrize("name", [*RUN_FILES[:6], "state/progress.json"])
def test_a_users_file_in_the_run_folder_is_kept(name, content, tmp_path):
    (file := tmp_path / name).parent.mkdir(exist_ok=True)
    file.write_text(content)
    for keys in ({}, {"overwrite": True}, {"resume": True}):
        with pytest.raises(UserError, match=file.name):
            train(["a b"], "kneser_ney", folder=tmp_path, **keys)
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == [content]


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("run.json", ["hydra.run.dir=mine"]),
        (".hydra/config.yaml", ["hydra.run.dir=mine"]),
        ("results.csv", ["-m", "seed=1,2", "hydra.sweep.dir=mine"]),
    ],
)
def test_the_command_keeps_a_users_file(name, keys, project, train_cli):
    Path("mine", name).parent.mkdir(parents=True)
    Path("mine", name).write_text(json.dumps({"mine": 1}))
    before = snapshot()
    assert "not written by this program" in train_cli(*keys, "data.train=a.txt").refusal
    assert snapshot() == before


def test_save_keeps_a_users_file_and_replaces_its_own(project):
    model = load("run")
    Path("vocabulary.json").write_text('{"the": 0}')
    with pytest.raises(UserError, match=r"vocabulary\.json was not written"):
        save(model, ".")
    Path("run/model.json").write_text("{ cut short")
    save(model, "run")
    assert load("run").score("the dog") == model.score("the dog")
