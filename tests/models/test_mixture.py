"""Mixtures, against the weighted sum worked out from their members."""

import gzip
import json
import math
import pickle
import shutil
from pathlib import Path

import pytest
import torch

from depngram_torch import UserError, load, save, train
from depngram_torch.counts.arpa.writer import format_arpa
from depngram_torch.models.mixture.learner import likeliest_weights
from depngram_torch.text.old_revisions import Revision1

PETS = ["the dog barks", "the cat sleeps", "a dog sees the cat", "the old dog sleeps", "dogs bark"]
LAWS = ["the law passes", "a law sees the court", "the court sleeps", "the old law fails", "stop"]
DEV = ["the dog sleeps", "the old cat barks", "a law fails", "the zebra barks", "a dog barks"]


def saved(folder, text, kind="kneser_ney", data=None, **keys):
    model = train(text, kind, iterations=1, data={"holdout": 0, **(data or {})}, **keys)
    save(model, folder)
    return str(folder)


def as_arpa(run, path):
    model = load(run)
    path.write_text("".join(format_arpa(model.backoff_model(), model.vocabulary)))
    return str(path)


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    folder = tmp_path_factory.mktemp("members")
    laws = saved(folder / "laws", LAWS * 2, order=4, data={"max_vocabulary": 6})
    return {
        "pets": saved(folder / "pets", PETS, order=2),
        "laws": laws,
        "arpa": as_arpa(laws, folder / "laws.arpa"),
        "hybrid": saved(folder / "hybrid", PETS, "hybrid"),
    }


def mix(*paths, **keys):
    return train(None, "mixture", members=list(paths), **keys)


def state_after(model, words):
    state = model.start()
    for word in words:
        state = model.advance(state, word)[1]
    return state


def test_a_word_of_both_members_gets_the_weighted_sum(members):
    pets, laws = load(members["pets"]), load(members["laws"])
    mixture = mix(members["pets"], members["laws"], weights=[3, 1])
    for prefix in ([], ["a", "dog"], ["the", "old", "law"], ["zebra"]):
        first, second, mixed = (
            math.exp(model.advance(state_after(model, prefix), "the")[0])
            for model in (pets, laws, mixture)
        )
        assert mixed == pytest.approx(0.75 * first + 0.25 * second)


def test_a_member_shares_its_unk_among_the_words_that_it_lacks(members):
    pets, laws = load(members["pets"]), load(members["laws"])
    alone = mix(members["pets"], members["laws"], weights=[1, 0])
    assert set(alone.vocabulary.words) == {*pets.vocabulary.words, *laws.vocabulary.words}
    probs = dict(alone.predict("the", top=100))
    lacking = [word for word in probs if word not in pets]
    assert {"<unk>", "law", "court"} <= set(lacking)
    assert sum(map(probs.get, lacking)) == pytest.approx(dict(pets.predict("the", 100))["<unk>"])
    law, court = (laws.score(word, bos=False, eos=False) for word in ("law", "court"))
    assert probs["law"] / probs["court"] == pytest.approx(10 ** (law - court), rel=1e-5)


@pytest.mark.parametrize("first", ["pets", "hybrid"])
def test_it_sums_to_one_and_every_path_agrees(members, first):
    mixture = mix(members[first], members["arpa"], dev=DEV)
    for line, total, bits in zip(DEV, mixture.log_probs(DEV), mixture.surprisals(DEV), strict=True):
        state, steps = mixture.start(), []
        for word in [*line.split(), "</s>"]:
            row = mixture.next_log_probs([state])[0]
            assert row.exp().sum() == pytest.approx(1, abs=1e-5)
            log_prob, state = mixture.advance(pickle.loads(pickle.dumps(state)), word)
            assert log_prob == pytest.approx(float(row[mixture.word_id(word)]), abs=1e-4)
            steps.append(log_prob)
        assert steps == pytest.approx((-bits * math.log(2)).tolist(), abs=1e-4)
        assert mixture.score(line) * math.log(10) == pytest.approx(float(total), abs=1e-4)
    assert len(mixture.sample(3)) == 3


def test_tuned_weights_beat_every_point_of_a_grid(members):
    paths = members["pets"], members["laws"]
    tuned = mix(*paths, dev=DEV).log_probs(DEV).sum()
    grid = [mix(*paths, weights=[n, 10 - n]).log_probs(DEV).sum() for n in range(11)]
    assert max(grid) <= tuned + 1e-9 and min(grid) < tuned - 1


def test_each_members_perplexity_is_logged_over_the_mixtures_words(members, caplog):
    paths = members["pets"], members["laws"]
    with caplog.at_level("INFO", logger="depngram_torch"):
        mix(*paths, dev=DEV)
    for path, weights in zip(paths, ([1, 0], [0, 1]), strict=True):
        nats = -mix(*paths, weights=weights).log_probs(DEV).sum() / len(" ".join(DEV).split())
        assert f"{path} {math.exp(nats):.1f}" in caplog.text


def test_tuning_passes_over_tokens_that_no_member_can_give():
    log_probs = torch.tensor([[1, 0], [1, 0], [1, 0], [0, 1], [0, 0]], dtype=torch.float64).log()
    assert likeliest_weights(log_probs).tolist() == pytest.approx([0.75, 0.25])


def test_the_command_needs_no_text_and_its_folder_no_members(
    members, train_cli, evaluate_cli, tmp_path, monkeypatch
):
    monkeypatch.setattr("depngram_torch.corpus.dataset.demo_lines", pytest.fail)
    shutil.copytree(members["hybrid"], tmp_path / "own")
    (tmp_path / "general.arpa.gz").write_bytes(gzip.compress(Path(members["arpa"]).read_bytes()))
    (tmp_path / "dev.txt").write_text("\n".join(DEV))
    keys = "model.members=[own,general.arpa.gz]", "data.dev=dev.txt", "hydra.run.dir=mix"
    finished = train_cli("model=mixture", *keys)
    assert finished.status == 0, finished.err
    assert "warning" not in finished.err.lower()
    shutil.rmtree(tmp_path / "own")
    (tmp_path / "general.arpa.gz").unlink()
    metrics = json.loads((tmp_path / "mix/metrics.json").read_text())
    report = json.loads(evaluate_cli("checkpoint=mix", "input=dev.txt").out)
    assert report["perplexity"] == pytest.approx(metrics["dev_perplexity"])
    assert sum(metrics["weights"]) == pytest.approx(1)
    assert "own is a hybrid" in evaluate_cli("checkpoint=mix", "task=export").refusal


def test_a_mixture_can_be_a_member(members, tmp_path):
    save(mix(members["pets"], members["laws"], weights=[1, 1]), tmp_path / "inner")
    save(mix(tmp_path / "inner", members["pets"], weights=[2, 1]), tmp_path / "outer")
    flat = mix(members["pets"], members["laws"], weights=[2, 1])
    assert load(tmp_path / "outer").score("the old") == pytest.approx(flat.score("the old"))


def test_the_export_keeps_each_members_ngrams_and_sums_to_one(members, tmp_path):
    mixture = mix(members["pets"], members["arpa"], weights=[2, 1])
    save(mixture, tmp_path / "mix")
    exported = load(as_arpa(tmp_path / "mix", tmp_path / "mix.arpa"))
    assert exported.order == 4 and exported.vocabulary.words == mixture.vocabulary.words
    for line in [*PETS, *LAWS, *DEV]:
        words = line.split()
        states = [state_after(exported, words[:end]) for end in range(len(words) + 1)]
        sums = exported.next_log_probs(states).exp().sum(1)
        assert sums.tolist() == pytest.approx([1] * len(states), abs=1e-5)
    for start in ("the law", "dogs", "the court"):  # a member has each of these whole
        assert exported.score(start, eos=False) == pytest.approx(mixture.score(start, eos=False))
    kenlm = pytest.importorskip("kenlm")
    outside = kenlm.Model(str(tmp_path / "mix.arpa"))
    assert list(map(outside.score, DEV)) == pytest.approx(list(map(exported.score, DEV)), abs=1e-4)


def test_runs_that_read_text_differently_are_refused(members, tmp_path):
    lower = saved(tmp_path / "lower", PETS, data={"lowercase": True})
    with pytest.raises(UserError, match=r"data.lowercase=false.*lower with data.lowercase=true"):
        mix(members["pets"], lower)
    both = saved(tmp_path / "both", PETS, data={"lowercase": True, "tokenizer": "moses"})
    with pytest.raises(UserError, match=r"both with data.tokenizer=moses data.lowercase=true;"):
        mix(members["pets"], both)
    with pytest.raises(UserError, match=r"data.numbers=true differs"):
        mix(members["pets"], members["laws"], data={"numbers": True})


def test_an_arpa_member_takes_the_runs_preprocessing(members, tmp_path, caplog):
    old = train(PETS, "kneser_ney", data={"holdout": 0})
    old.preprocessing = Revision1(lowercase=True)
    save(old, tmp_path / "old")
    new = saved(tmp_path / "new", LAWS, data={"lowercase": True})
    caplog.clear()
    mixture = mix(members["arpa"], tmp_path / "old", new, dev=["THE DOG SLEEPS"])
    assert mixture.score("The LAW") == mixture.score("the law")
    assert "do not fit" not in caplog.text
    upper = saved(tmp_path / "upper", [line.upper() for line in LAWS])
    for run in (new, members["laws"]):  # one lower-cases its text, and one has only small letters
        caplog.clear()
        mix(run, as_arpa(upper, tmp_path / "upper.arpa"), weights=[1, 1])
        assert "upper.arpa do not fit" in caplog.text


def test_bad_members_and_weights_are_named(members, tmp_path):
    trees = saved(tmp_path / "trees", PETS, "depngram")
    for keys, message in [
        ({}, "model.members is not set"),
        ({"members": [members["pets"], trees]}, "trees cannot join a mixture.*word by word"),
        ({"members": [members["pets"], "absent"]}, "absent does not exist"),
        ({"members": [members["pets"]], "weights": [1, 1]}, "one weight for each"),
        ({"members": [members["pets"]] * 2, "weights": [2, -1]}, "0 or more"),
    ]:
        with pytest.raises(UserError, match=message):
            train(None, "mixture", **keys)


def test_a_mixture_refuses_the_state_of_another(members):
    first, second = mix(members["pets"], members["laws"]), mix(members["laws"], members["pets"])
    with pytest.raises(UserError, match="another model's"):
        second.advance(first.start(), "the")


def test_rounding_leaves_no_positive_log_probability_in_an_export():
    faults = Path(__file__).parents[1] / "data" / "faults"
    mixture = mix(*sorted(faults.glob("mixture-positive-*.arpa")), weights=[0.2, 0.8])
    lines = "".join(format_arpa(mixture.backoff_model(), mixture.vocabulary)).splitlines()
    assert max(float(line.split("\t")[0]) for line in lines if "\t" in line) == 0
