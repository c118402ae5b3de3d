import json
import math
from unittest.mock import Mock

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import depngram_torch
from depngram_torch import UserError
from depngram_torch.protocol.learner import MemoryEstimate
from depngram_torch.runtime import memory
from depngram_torch.training import loop
from depngram_torch.training.api import fit
from tests import toy
from tests.toy import SENTENCES
from tests.training.board import hparams_table

pytestmark = pytest.mark.usefixtures("toy_model")


@pytest.mark.parametrize(
    ("settings", "trail"),
    [
        ({}, [1, 2, 3, 1, 1, 2]),
        ({"iterations": 1}, [1, 1, 1]),
        ({"iterations": [1, 3]}, [1, 1, 1, 2, 3]),
        ({"iterations": [0, 2]}, [1, 1, 2]),
        ({"curve": [5, 4, 6]}, [1, 2, 1, 1, 2]),
        ({"curve": [4, 4, 4]}, [1, 1, 1]),
        ({"curve": [math.inf] * 3}, [1, 2, 3, 1, 1, 2]),
        ({"iterations": 9, "settles": 2}, [1, 2, 1, 1, 2]),
    ],
)
def test_each_stage_builds_on_the_best_iteration_of_the_one_before(settings, trail):
    model = depngram_torch.train(SENTENCES, "toy", **settings)
    assert model.numbers["trail"].tolist() == trail


def test_metrics_hold_the_last_curve_and_both_perplexities(tmp_path):
    fit(SENTENCES, "toy", dev=["a never"], test=["a b c", "z"], curve=[5, 4, 6], folder=tmp_path)
    text = (tmp_path / "metrics.json").read_text()
    metrics = json.loads(text, parse_constant=pytest.fail)
    assert metrics["train_perplexity"] == [100 / 4, 100 / 5]
    assert metrics["chosen_iterations"] == {"first": 2, "fixed": 1, "last": 2}
    assert metrics["dev_perplexity"] is None
    assert metrics["test_perplexity"] == pytest.approx(2)
    assert metrics["test_perplexity_with_eos"] == pytest.approx(2 ** (4 / 6))
    assert metrics["test_oov_rate"] == 1 / 4
    assert not (tmp_path / "state").exists()


def test_an_unnormalised_model_has_entropy_and_no_perplexity(monkeypatch):
    monkeypatch.setattr(toy.Model, "measure", "entropy")
    metrics = fit(SENTENCES, "toy", test=["a b c"]).metrics
    assert metrics["test_entropy"] == pytest.approx(1)
    assert len(metrics["train_entropy"]) == 2
    assert not any("perplexity" in key for key in metrics)


def test_tensorboard_reads_the_curves_and_one_hparams_row(tmp_path):
    fit(SENTENCES, "toy", test=["a b"], curve=[5, 4, 6], seed=7, folder=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    points = [(point.step, point.value) for point in events.Scalars("first/dev_perplexity")]
    assert points == [(1, 5), (2, 4), (3, 6)]
    assert [point.value for point in events.Scalars("last/weight")] == [1 / 8, 2 / 8]
    assert len(events.Scalars("first/words_per_second")) == 3
    assert events.Scalars("_final/test_perplexity")[0].value == pytest.approx(2)
    for tag in ("perplexity/dev", "_curves/perplexity/dev"):  # through all three stages
        points = [(point.step, point.value) for point in events.Scalars(tag)]
        assert points == list(enumerate([5, 4, 6, 5, 5, 4], 1))
    assert len(events.Scalars("perplexity/train")) == 6

    (row,) = hparams_table(tmp_path).values()
    assert (row["model"], row["seed"]) == ("toy", 7)
    assert row["_final/test_perplexity"] == pytest.approx(2)


def test_with_a_gpu_the_card_and_the_host_each_hold_their_part(monkeypatch):
    monkeypatch.setattr(loop, "choose_device", lambda *_: torch.device("cuda", 0))
    free = {"cuda": 2e9, "cpu": 8e9}
    monkeypatch.setattr(memory, "available", lambda device, _: free[device.type])

    def estimate(learner):
        return MemoryEstimate(device=learner.settings.memory - 7 * 10**9, host=7 * 10**9)

    monkeypatch.setattr(toy.ToyLearner, "memory", estimate)
    assert fit(SENTENCES, "toy", memory=9 * 10**9).metrics
    with pytest.raises(UserError, match=r"3\.0 GB of GPU memory, and 2\.0 GB .* device=cpu"):
        fit(SENTENCES, "toy", memory=10**10)
    free["cpu"] = 6e9
    with pytest.raises(UserError, match=r"7\.0 GB of main memory, and 6\.0 GB"):
        fit(SENTENCES, "toy", memory=9 * 10**9)


def test_a_raised_length_limit_takes_more_text_and_is_stored(tmp_path):
    text = [*SENTENCES, "a b c a b c a b"]
    assert fit(text, "toy").metrics["skipped_sentences"] == {"length_limit": 1}
    assert fit(text, "toy", length_limit=8, folder=tmp_path).metrics["train_sentences"] == 5
    assert depngram_torch.load(tmp_path).log_probs(text).isfinite().all()


def test_a_run_that_cannot_fit_is_refused_before_it_indexes(monkeypatch):
    assert fit(SENTENCES, "toy", memory=10**15, check_memory=False).metrics
    monkeypatch.setattr(toy.ToyLearner, "stage", pytest.fail)
    with pytest.raises(UserError, match=r"needs about 1\.0 PB .* is free; lower data\.max_length"):
        fit(SENTENCES, "toy", memory=10**15)


def test_the_keys_that_a_refusal_gives_make_the_run_fit(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda *_: 700)
    monkeypatch.setattr(toy.ToyLearner, "memory", lambda run: MemoryEstimate(100 * run.train.words))
    with pytest.raises(UserError, match=r"is free; add data\.max_length=3\."):
        fit(SENTENCES, "toy")
    assert fit(SENTENCES, "toy", data={"max_length": 3}).metrics["train_words"] == 6


def test_a_failed_allocation_names_the_remedy(monkeypatch):
    monkeypatch.setattr(toy.Counting, "start", lambda _: torch.empty(2**60, dtype=torch.int8))
    with pytest.raises(UserError, match=r"out of memory; lower data\.max_length"):
        fit(SENTENCES, "toy")


@pytest.mark.parametrize(
    ("owner", "name", "text"),
    [
        (toy.Counting, "start", "could not create a primitive"),
        (toy.Counting, "start", "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling cublasCreate"),
        (toy.Counting, "start", "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_HOST_ALLOCATION_FAILED"),
        (memory, "available", "CUDA error: out of memory\nCUDA kernel errors might be reported"),
    ],
)
def test_a_librarys_own_words_for_it_name_the_remedy_too(owner, name, text, monkeypatch):
    monkeypatch.setattr(owner, name, Mock(side_effect=RuntimeError(text)))
    with pytest.raises(UserError, match=r"out of memory; lower data\.max_length"):
        fit(SENTENCES, "toy")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"iterations": [1, 2, 3]}, r"stages \(first, last\)"),
        ({"iterations": 0}, "stage 'last'; use 1 or more"),
        ({"iterations": -1}, "use 0 or more"),
        ({"setles": 1}, "did you mean model.settles"),
        ({"dev": "dev.txt"}, "list of sentences"),
        ({"data": {"train": "a.txt"}}, "no paths"),
        ({"resume": True}, "add folder"),
        ({"dtype": torch.float16}, "float32, float64"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(UserError, match=message):
        fit(SENTENCES, "toy", **arguments)
