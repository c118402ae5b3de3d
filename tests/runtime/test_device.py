import pytest
import torch

from depngram_torch.errors import UserError
from depngram_torch.runtime.device import choose_device


def with_gpus(monkeypatch, count):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: count > 0)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)


@pytest.mark.parametrize(
    ("gpus", "name", "local_rank", "expected"),
    [
        (0, "auto", 1, "cpu"),
        (2, "auto", 1, "cuda:1"),
        (2, "cuda:1", 0, "cuda:1"),
        (2, "cpu", 0, "cpu"),
    ],
)
def test_choice(monkeypatch, gpus, name, local_rank, expected):
    with_gpus(monkeypatch, gpus)
    assert choose_device(name, local_rank) == torch.device(expected)


@pytest.mark.parametrize(
    ("gpus", "name", "message"),
    [(0, "cuda", "nvidia-smi"), (2, "cuda:2", "cuda:0 to cuda:1"), (2, "gpu", "use auto")],
)
def test_refusal(monkeypatch, gpus, name, message):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    with_gpus(monkeypatch, gpus)
    with pytest.raises(UserError, match=message):
        choose_device(name)


def test_a_gpu_runs_every_lstm_in_full_precision(monkeypatch):
    with_gpus(monkeypatch, 1)
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)
    choose_device("cpu")
    assert torch.backends.cudnn.allow_tf32
    choose_device("auto")
    assert not torch.backends.cudnn.allow_tf32


def test_a_build_without_cuda_is_named_as_the_cause(monkeypatch):
    with_gpus(monkeypatch, 0)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    with pytest.raises(UserError, match=r"(?s)built without it.*pip uninstall torch"):
        choose_device("cuda")
