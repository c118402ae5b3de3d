"""A dev set that is mostly training text is not tuned on."""

import json
import shutil
from pathlib import Path
from unittest.mock import Mock

import pytest

from depngram_torch import UserError, load
from depngram_torch.corpus.dataset import DataSettings, build_dataset
from depngram_torch.training.api import fit
from depngram_torch.training.monitor import Monitor

DATA = Path(__file__).parents[1] / "data"
TEXT = [f"so word{n % 7} sees word{n}" for n in range(100)]
NEW = ["so word1 sees word2", "so sees word3 word3"]  # the second has a training line's words


def sets(train, dev=None, test=None, **keys):
    data = build_dataset(train, dev, test, DataSettings(**keys))
    return [[" ".join(s.tokens) for s in part] for part in (data.train, data.dev, data.test)]


def test_repeats_are_left_out_only_if_they_are_most():
    assert sets(TEXT, TEXT[:2] + NEW, [])[:2] == [TEXT, TEXT[:2] + NEW]
    assert sets(TEXT, TEXT[:3] + NEW, [])[:2] == [TEXT, NEW]
    assert sets(TEXT, [*map(str.upper, TEXT[:3]), *NEW], [], lowercase=True)[1] == NEW
    assert sets(TEXT, TEXT[:3] + NEW, [], tune_on_repeats=True)[1] == TEXT[:3] + NEW


def test_with_none_left_the_run_is_that_of_no_dev_file():
    assert sets(TEXT, TEXT) == sets(TEXT)
    assert sets(TEXT, TEXT[:5], NEW) == sets(TEXT, None, NEW)


def test_with_holdout_0_nothing_is_tuned_but_dev_is_scored():
    keys = {"data": {"holdout": 0}, "order": 2, "iterations": 2}
    repeated, without = fit(TEXT, dev=TEXT, **keys), fit(TEXT, **keys)
    assert repeated.model.score(NEW[0]) == without.model.score(NEW[0])
    assert (repeated.metrics["train_sentences"], repeated.metrics["dev_sentences"]) == (100, 100)


def test_a_text_that_is_there_twice_gives_dev_all_copies_of_its_sentences():
    train, dev, _ = sets(TEXT * 2, None, [])
    assert len(dev) == len(set(dev)) == 10
    assert train == [line for line in TEXT * 2 if line not in dev]


def test_a_few_sentences_said_many_times_all_stay_in_training():
    train, dev, _ = sets(TEXT[:20] * 30)
    assert (set(train), len(dev)) == (set(TEXT[:20]), 60)
    train, dev, _ = sets(TEXT[:20] * 3, None, [])
    assert (len(train), len(set(dev) - set(train))) == (54, 2)


def test_given_trees_are_training_text():
    trees = DATA / "tiny.conllu"
    lines = [s.tokens for s in build_dataset(None, None, None, DataSettings(), None, trees).trees]
    data = build_dataset(TEXT, lines + NEW, [], DataSettings(), None, trees)
    assert [" ".join(s.tokens) for s in data.dev] == NEW


def test_a_run_of_an_earlier_release_goes_on_tuning_as_it_began(tmp_path, monkeypatch):
    keys = {"sentences": TEXT, "dev": TEXT[:5], "order": 2, "iterations": 2}
    unbroken = fit(**keys, data={"tune_on_repeats": True}).model.score(NEW[0])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Monitor, "end_iteration", Mock(side_effect=[None, KeyboardInterrupt]))
        fit(**keys, data={"tune_on_repeats": True}, folder=tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    del record["settings"]["data.tune_on_repeats"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    resumed = fit(**keys, folder=tmp_path, resume=True).model.score(NEW[0])
    assert resumed == unbroken != fit(**keys).model.score(NEW[0])


@pytest.fixture
def member(train_cli):
    """Trained on eight of the ten lines of own.txt."""
    shutil.copy(DATA / "faults" / "mixture-dev-leak.txt", "own.txt")
    shutil.copy(DATA / "faults" / "mixture-positive-a.arpa", "general.arpa")
    train_cli("model=kneser_ney", "data.train=own.txt", "hydra.run.dir=own")
    lines = Path("own.txt").read_text().splitlines()
    return lines, *sets(lines)


def mix(dev, members=("own", "general.arpa"), **keys):
    return fit(None, "mixture", dev=dev, members=list(members), **keys).metrics["weights"]


def test_a_mixture_is_tuned_on_the_lines_that_no_member_trained_on(member, monkeypatch):
    lines, trained, dev, test = member
    weights = mix(dev + test)
    assert mix(lines) == pytest.approx(weights)
    assert mix(lines, data={"tune_on_repeats": True})[0] > weights[0] + 0.1
    with pytest.raises(UserError, match=r"every sentence of the dev set.*model\.weights"):
        mix(trained)
    assert mix(trained, weights=[1, 3], folder="inner") == [0.25, 0.75]
    monkeypatch.chdir("inner")
    with pytest.raises(UserError, match="every sentence"):
        mix(trained, [".", "../general.arpa"])


def test_a_member_whose_text_is_gone_cannot_be_checked(member, caplog):
    Path("own.txt").unlink()
    with caplog.at_level("INFO"):
        assert mix(member[1])[0] > 0.9
    assert "own was trained on is no longer in" in caplog.text


def test_an_exported_mixture_says_what_its_members_held_out(member, evaluate_cli):
    mix(None, folder="mixed")
    shutil.rmtree("own")
    done = evaluate_cli("checkpoint=mixed", "task=export", "output=mixed.arpa")
    assert "2 sentences of the members' texts were held out" in done.err
    assert load("mixed.arpa").kind == "kneser_ney"
