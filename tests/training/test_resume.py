import errno
import itertools
import os
from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from depngram_torch import UserError, load, upgrade
from depngram_torch.training.api import fit
from depngram_torch.training.folder import RunFolder
from tests import toy
from tests.toy import SENTENCES

pytestmark = pytest.mark.usefixtures("toy_model")


def run(folder, sentences=SENTENCES, **settings):
    outcome = fit(sentences, "toy", test=["a b"], folder=folder, **{"curve": [5, 4, 6]} | settings)
    metrics = {**outcome.metrics, "seconds": None, "peak_memory_bytes": None}
    return metrics, (folder / "model.safetensors").read_bytes()


def failing(monkeypatch, owner, name, call, error):
    """Makes call number `call` raise `error`."""
    real, calls = getattr(owner, name), itertools.count(1)

    def wrapper(*arguments, **keywords):
        if next(calls) == call:
            raise error
        return real(*arguments, **keywords)

    monkeypatch.setattr(owner, name, wrapper)


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """A run that has done two iterations of its first stage."""
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        failing(patch, toy.Counting, "step", 3, KeyboardInterrupt())
        run(tmp_path)
    return tmp_path


@pytest.mark.parametrize("curve", [[5, 4, 6], []])
@pytest.mark.parametrize(
    ("owner", "name", "error", "seen"),
    [
        (Path, "replace", KeyboardInterrupt(), KeyboardInterrupt),
        (os, "fsync", OSError(errno.ENOSPC, "No space left on device"), UserError),
    ],
)
def test_a_run_cut_at_any_write_resumes_to_the_same_result(
    tmp_path, monkeypatch, curve, owner, name, error, seen
):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # only for speed
    unbroken = run(tmp_path / "unbroken", curve=curve)
    for call in itertools.count(1):
        folder = tmp_path / str(call)
        with monkeypatch.context() as patch:
            failing(patch, owner, name, call, error)
            try:
                run(folder, curve=curve)
                break
            except seen:
                assert not list(folder.rglob("*.part"))
        assert run(folder, curve=curve, resume=True) == unbroken
    assert call > 15


def test_resuming_repeats_no_iteration(stopped, monkeypatch):
    real, done = toy.Counting.step, []
    monkeypatch.setattr(toy.Counting, "step", lambda *a: done.append(a[2]) or real(*a))
    assert run(stopped, resume=True) == run(stopped, resume=True)
    assert done == [3, 1, 1, 2]


def test_only_the_latest_state_and_the_best_result_are_on_disk(stopped):
    names = {path.name for path in (stopped / "state").iterdir()}
    assert names == {"progress.json", "stage1-result2.safetensors"}  # which is the state as well


def test_a_state_that_is_not_the_best_has_a_file_of_its_own(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        failing(patch, toy.Counting, "step", 3, KeyboardInterrupt())
        run(tmp_path / "cut", curve=[4, 5, 3])
    names = {path.name for path in (tmp_path / "cut" / "state").glob("stage*")}
    assert names == {"stage1-result1.safetensors", "stage1-state2.safetensors"}
    whole = run(tmp_path / "whole", curve=[4, 5, 3])
    assert run(tmp_path / "cut", curve=[4, 5, 3], resume=True) == whole


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "began with seed=0, not 1"),
        ({"settles": 1}, "began with model.settles=null, not 1"),
        ({"data": {"lowercase": True}}, "began with data.lowercase"),
        ({"sentences": [*SENTENCES[:-1], "b"]}, "train sentences have changed"),
    ],
)
def test_changes_are_refused(stopped, change, message):
    with pytest.raises(UserError, match=message):
        run(stopped, resume=True, **change)


def test_a_stage_without_iterations_is_resumed_too(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        failing(patch, toy.Counting, "step", 3, KeyboardInterrupt())
        run(tmp_path / "cut", iterations=[0, 2])
    resumed = run(tmp_path / "cut", iterations=[0, 2], resume=True)
    assert resumed == run(tmp_path / "whole", iterations=[0, 2])
    assert resumed[0]["chosen_iterations"]["first"] == 0


def test_a_run_keeps_its_settings_when_a_later_release_has_other_defaults(stopped, monkeypatch):
    @dataclass(frozen=True)
    class Later(toy.Settings):
        settles: int | None = 1
        window: int | None = 8

    monkeypatch.setitem(upgrade.OLD_MODEL_VALUES, "toy", {"window": None})
    monkeypatch.setattr(toy, "FAMILY", replace(toy.FAMILY, settings=Later))
    with pytest.raises(UserError, match=r"began with model\.window=null, not 8"):
        run(stopped, resume=True, window=8)
    run(stopped, resume=True)
    assert load(stopped).settings == Later(curve=(5, 4, 6), settles=None, window=None)


def test_a_run_keeps_its_iterations_when_a_later_release_has_fewer(stopped, monkeypatch):
    fewer = [replace(budget, iterations=1) for budget in toy.ToyLearner.budgets(None)]
    monkeypatch.setattr(toy.ToyLearner, "budgets", lambda _: fewer)
    curves = run(stopped, resume=True)[0]["curves"]
    assert [len(stage["dev"]) for stage in curves.values()] == [3, 1, 2]


def test_only_a_resumed_run_reads_text_by_an_old_revision(stopped):
    with pytest.raises(UserError, match=r"data\.revision is not a key"):
        run(stopped / "new", data={"revision": 2})
    description = stopped / "run.json"
    description.write_text(description.read_text().replace('revision": 3', 'revision": 2'))
    run(stopped, resume=True)
    assert load(stopped).preprocessing.revision == 2


def test_a_damaged_state_is_refused(stopped):
    state = stopped / "state" / "stage1-result2.safetensors"
    state.write_bytes(state.read_bytes()[:-1] + b"\x01")
    with pytest.raises(UserError, match="corrupt"):
        run(stopped, resume=True)


def test_nothing_is_overwritten_unasked(stopped):
    with pytest.raises(UserError, match="not finished"):
        load(stopped)
    with pytest.raises(UserError, match="unfinished run; go on with resume="):
        run(stopped)
    first = run(stopped, resume=True)
    with pytest.raises(UserError, match=r"finished model.*overwrite=true"):
        run(stopped, iterations=1)
    with pytest.raises(UserError, match="memory"):
        run(stopped, overwrite=True, memory=10**15)
    assert (stopped / "model.safetensors").read_bytes() == first[1]
    assert run(stopped, overwrite=True, iterations=1)[1] != first[1]
    assert len(list(stopped.glob("events.*"))) == 1


def test_another_programs_files_are_safe(tmp_path):
    (tmp_path / "events.out.tfevents.1.host").write_text("theirs")
    (tmp_path / "test.jsonl").write_text("theirs")
    for resume in (False, True):
        with pytest.raises(UserError, match=r"test\.jsonl"):
            run(tmp_path, resume=resume)
    (tmp_path / "test.jsonl").unlink()
    run(tmp_path)
    assert (tmp_path / "events.out.tfevents.1.host").exists()


def test_two_runs_cannot_share_a_folder(tmp_path):
    with RunFolder(tmp_path).locked(), pytest.raises(UserError, match="Another run"):
        run(tmp_path)
