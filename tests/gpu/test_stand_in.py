"""The stand-in refuses what CUDA refuses, and every model passes test_cuda.py on it."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

stand_in = sys.modules.get("tests.gpu.stand_in")
on_stand_in = pytest.mark.skipif(stand_in is None, reason="runs in the stand-in's process")


@pytest.mark.skipif(stand_in is not None, reason="this is the stand-in's process")
@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a real GPU")
@pytest.mark.skipif(
    stand_in is None and torch.backends.cuda.is_built(),
    reason="the stand-in needs PyTorch's CPU build; a CUDA build has taken the device's name",
)
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="needs g++ on Linux")
def test_on_the_stand_in():
    """In a process of its own, since the stand-in must be loaded before PyTorch."""
    command = [sys.executable, "-m", "pytest", "-n", "0", "-p", "tests.gpu.stand_in", "tests/gpu"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert " passed, 1 skipped" in done.stdout


@on_stand_in
@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.ones(3),
        lambda x: torch.ones(3)[x.long()],
        lambda x: x.index_select(0, torch.tensor([0])),
        lambda x: x.long() @ x.long(),
        lambda x: x.scatter(0, x.long() * 0, x),
        lambda x: torch.rand(3, device=x.device, generator=torch.Generator()),
    ],
)
def test_what_cuda_refuses_is_refused(fault):
    with pytest.raises(stand_in.CudaFault):
        fault(torch.arange(3.0, device="cuda"))


@on_stand_in
def test_launches_waits_and_bytes_are_counted():
    card = stand_in.card
    card.reset(room=1000)
    try:
        ones = torch.ones(100, device="cuda")
        assert float(ones[:10].sum()) == 10
        assert (card.launches.total(), card.waits.total()) == (2, 1)
        with pytest.raises(torch.cuda.OutOfMemoryError):
            ones.double()
    finally:
        card.reset()


@on_stand_in
def test_an_lstm_has_the_cpus_gradients():
    """Its CUDA kernels are the only ones that the stand-in writes out by hand."""
    gradients = []
    for device in ("cpu", "cuda"):
        torch.manual_seed(0)
        lstm = torch.nn.LSTM(3, 3).to(device)
        lstm(torch.randn(4, 2, 3).to(device))[0].square().sum().backward()
        gradients.append([parameter.grad.cpu() for parameter in lstm.parameters()])
    torch.testing.assert_close(*gradients)
