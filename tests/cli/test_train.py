import csv
import json
import re
import shutil
import signal
from dataclasses import asdict
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from depngram_torch import load, upgrade
from depngram_torch.corpus.dataset import DataSettings
from depngram_torch.models.registry import KINDS, family
from depngram_torch.settings import CONFIGS, from_mapping
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.training.monitor import Monitor
from tests.training.board import hparams_table


@pytest.fixture
def train(train_cli, tiny_path):
    shutil.copy(tiny_path, "mes données.txt")
    splits = [f"data.{split}=mes données.txt" for split in ("train", "dev", "test")]
    splits.append("data.tune_on_repeats=true")
    return lambda *words: train_cli(*splits, "model.order=2", "train.iterations=3", *words)


def metrics_in(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def table_in(folder):
    with (Path(folder) / "results.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_run_says_where_it_is_and_shows_parses(train):
    done = train()
    (folder,) = Path("outputs").glob("*/*")
    assert f"checkpoint={folder}" in done.out
    assert f"{metrics_in(folder)['test_perplexity']:.3f}" in done.out
    assert "order2 3: train perplexity" in (folder / "train.log").read_text()
    parse = EventAccumulator(str(folder)).Reload().Tensors("dev_parses/1/text_summary")
    assert b"barks" in parse[0].tensor_proto.string_val[0]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_resume_alone_goes_on_from_another_directory(train, train_cli, monkeypatch, number):
    def interrupt(monitor, history, scalars):
        if history.done == 2:
            if number == signal.SIGINT:  # which a background job would ignore
                raise KeyboardInterrupt
            signal.raise_signal(number)

    train("hydra.run.dir=whole", "model.direction=left")
    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "end_iteration", interrupt)
        done = train("hydra.run.dir=cut short é", "model.direction=left")
    assert done.status == 128 + number
    assert "resume='cut short é'" in done.err
    monkeypatch.chdir("whole")
    changed = train_cli("resume=../cut short é", "model.direction=right")
    assert "began with model.direction=left" in changed.refusal
    assert "resuming after iteration 1" in train_cli("resume=../cut short é").err
    for name in ("model.json", "model.safetensors"):
        assert Path("../cut short é", name).read_bytes() == Path(name).read_bytes()


def test_a_resumed_run_takes_no_default_of_a_later_release(train, train_cli, monkeypatch):
    """The run's record is made to lack one key, and to have another default for a second."""
    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "end_run", Mock(side_effect=KeyboardInterrupt))
        train("hydra.run.dir=run", "model.direction=left", "data.language=fr")
    record = Path("run/.hydra/overrides.yaml")
    record.write_text(re.sub(r".*(direction|language).*\n", "", record.read_text()))
    description = json.loads(Path("run/run.json").read_text())
    del description["settings"]["data.language"]
    Path("run/run.json").write_text(json.dumps(description))
    monkeypatch.setitem(upgrade.OLD_RUN_VALUES, "language", "fr")

    assert "language=fr, not en" in train_cli("resume=run", "data.language=en").refusal
    assert train_cli("resume=run").status == 0
    model = load("run")
    assert (model.settings.direction, model.preprocessing.language) == ("left", "fr")


def test_one_command_can_start_go_on_or_find_the_run_done(train):
    words = ("hydra.run.dir=run", "resume=run")
    assert train(*words).status == 0
    before = snapshot("run")
    again = train(*words)
    assert (again.status, snapshot("run")) == (0, before)
    assert "already finished" in again.err


def test_a_refused_run_changes_nothing_in_the_folder(train):
    train("hydra.run.dir=run")
    before = snapshot("run")
    assert "overwrite=true" in train("hydra.run.dir=run", "seed=1").refusal
    assert "not exist" in train("hydra.run.dir=run", "overwrite=true", "data.dev=typo").refusal
    assert snapshot("run") == before


def test_a_cut_sweep_goes_on_to_the_unbroken_table(train, monkeypatch):
    def interrupt(monitor, history, scalars):
        if history.done == 2:
            raise KeyboardInterrupt

    sweep = "-m", "train.iterations=1,3,2"
    train(*sweep, "hydra.sweep.dir=whole")
    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "end_iteration", interrupt)
        assert "repeat its command with resume=cut" in train(*sweep, "hydra.sweep.dir=cut").err
    assert "holds no sweep" in train(*sweep, "resume=cut/1").refusal
    done = train(*sweep, "resume=cut")
    assert done.status == 0, done.err
    assert "already finished" in done.err and "resuming after iteration 1" in done.err
    assert Path("cut/curves.csv").read_text() == Path("whole/curves.csv").read_text()
    for name in ("dev_perplexity", "dev_gap_high"):
        assert [r[name] for r in table_in("cut")] == [r[name] for r in table_in("whole")]
    assert train("-m", "train.iterations=1,3", "model.direction=left", "resume=cut").status == 1


def test_a_sweep_leaves_one_table_and_warns_of_different_vocabularies(train):
    done = train("-m", "train.iterations=1,2", "hydra.sweep.dir=même")
    assert done.status == 0
    rows = table_in("même")
    best = min((0, 1), key=lambda job: metrics_in(f"même/{job}")["dev_perplexity"])
    assert f"Job {best} is best on dev: iterations={best + 1}" in done.out
    assert [row["train.iterations"] for row in rows] == ["1", "2"]
    assert rows[1]["test_perplexity"] == f"{metrics_in('même/1')['test_perplexity']:.3f}"
    assert "warning" not in rows[0]
    other, dev = rows[1 - best], [metrics_in(f"même/{job}")["dev_perplexity"] for job in (0, 1)]
    gap, low, high = (other[f"dev_gap{end}"] for end in ("", "_low", "_high"))
    assert float(gap) == pytest.approx(max(dev) - min(dev), abs=1e-3)
    assert float(low) < float(gap) < float(high) and rows[best]["dev_gap_high"] == "0.000"
    assert f"Job {1 - best} is {gap} behind (95% interval {low} to {high})" in done.out
    kept = metrics_in("même/1")["chosen_iterations"]["order2"]
    assert [row["iterations_kept"] for row in rows] == ["1", str(kept)]
    assert Path("même/curves.png").read_bytes().startswith(b"\x89PNG")
    assert "iterations=2,order2,2,dev" in Path("même/curves.csv").read_text()
    board = hparams_table("même")
    assert sorted(board) == ["0/iterations=1", "1/iterations=2"]
    assert all("perplexity/dev" in row for row in board.values())
    assert list(hparams_table("même/1")) == ["iterations=2"]
    done = train("-m", "data.min_count=1,2,0", "hydra.sweep.dir=other")
    warnings = [row["warning"] for row in table_in("other")]
    assert warnings[:2] == ["different vocabularies"] * 2
    assert warnings[2].startswith("failed: data.min_count=0")
    assert "different vocabularies" in done.out
    assert "is best" not in done.out
    assert done.status == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model.ordr=2"], "did you mean model.order?"),
        (["min_count=2"], "did you mean data.min_count?"),
        (["modle=pdg"], "did you mean model?"),
        (["model=knesser_ney"], "did you mean kneser_ney?"),
        (["+model.extra=1"], "model.extra is not a key"),
        (["model.order=2,3"], "add -m"),
        (["model.order=two"], "whole number"),
        (["model.direction=up"], "both, left, right"),
        (["data.train=???"], "data.train is not set"),
        (["seed=${nothing}"], "'nothing' not found"),
        (["resume=nowhere"], "no run to resume"),
        (["--data.train", "x"], "write data.train="),
        (["--resolve"], "--cfg"),
        (["data.dev=glob(*.none)"], "matches no file"),
        (["hydra.run.dir=mes données.txt/run"], "Cannot use"),
        (["device=cuda"], "use device=cpu"),
    ],
)
def test_mistakes_get_a_remedy_and_leave_nothing(train, monkeypatch, words, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert message in train(*words).refusal
    assert [path.name for path in Path().iterdir()] == ["mes données.txt"]


def test_a_papers_experiment_does_not_fall_back_on_the_demo(train_cli):
    assert "add data.train=FILE" in train_cli("+experiment=lee_choi_korean").refusal


def test_a_config_can_find_the_dev_set_beside_each_training_set(train_cli, tiny_path):
    for name in ("a-train.txt", "a-dev.txt", "b-train.txt"):
        shutil.copy(tiny_path, name)
    keys = ["data.train=a-train.txt,b-train.txt", "data.dev=${depngram_split:${data.train},dev}"]
    train_cli("-m", "model=kneser_ney", "data.holdout=0", *keys, "hydra.run.dir=both")
    assert metrics_in("both/0")["dev_sentences"] == 10
    assert "dev_sentences" not in metrics_in("both/1")


@pytest.mark.parametrize(
    ("sweep", "files"),
    [
        ("choice('b é.txt',a.txt)", ["b é.txt", "a.txt"]),
        ("sort(choice(a.txt,'b é.txt'),reverse=true)", ["b é.txt", "a.txt"]),
        ("b é.txt,a.txt", ["b é.txt", "a.txt"]),
        ("glob(*.txt)", ["a.txt", "b é.txt"]),
    ],
)
def test_hydras_sweeps_and_chdir_work_on_paths(train_cli, tiny_path, sweep, files):
    for name in files:
        shutil.copy(tiny_path, name)
    keys = ["model=kneser_ney", "model.order=1", "hydra.job.chdir=true", "hydra.sweep.dir=all"]
    done = train_cli("-m", f"data.train={sweep}", *keys)
    assert done.status == 0, done.err
    assert [row["data.train"] for row in table_in("all")] == files


def test_a_run_whose_word_list_has_changed_is_not_resumed(train, train_cli):
    Path("words").write_text("the\ndog\n")
    train("hydra.run.dir=run", "data.vocabulary=words", "train.iterations=1")
    Path("words").write_text("the\ncat\n")
    assert "listed words have changed" in train_cli("resume=run").refusal


def test_help_has_examples_and_the_chosen_models_keys(train_cli):
    text = train_cli("model=kneser_ney", "--help").out
    assert "depngram-train -m model.order=2,3" in text
    assert "smoothing: kneser_ney" in text
    assert "min_count: 1" in text


@pytest.mark.parametrize("kind", KINDS)
def test_the_configs_defaults_are_those_of_python(kind):
    settings = family(kind).settings
    written = yaml.safe_load((CONFIGS / "model" / f"{kind}.yaml").read_text(encoding="utf-8"))
    for inherited in written.pop("defaults", [])[:-1]:  # the last is the file itself
        written = yaml.safe_load((CONFIGS / "model" / f"{inherited}.yaml").read_bytes()) | written
    assert written.pop("name") == kind
    assert written.keys() == asdict(settings()).keys()
    assert from_mapping(settings, written) == settings()


def test_the_data_configs_defaults_are_those_of_python():
    written = yaml.safe_load((CONFIGS / "data" / "default.yaml").read_text(encoding="utf-8"))
    assert "revision" not in written
    assert written | {"revision": Preprocessing.revision} == asdict(DataSettings())


def test_the_closing_example_is_in_the_models_language(train_cli):
    Path("zh").write_text("我们去北京\n" * 3, encoding="utf-8")
    keys = "model=kneser_ney", "data.train=zh", "data.tokenizer=char"
    assert "echo '我 们 去 北 京' |" in train_cli(*keys, "data.test=zh").out
    assert "task=score input=FILE" in train_cli(*keys).out
