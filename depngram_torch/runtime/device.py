"""Where a run computes: its device, precision, seed and ranks."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch

from depngram_torch.errors import UserError
from depngram_torch.runtime.ranks import Ranks


@dataclass(frozen=True)
class Runtime:
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    dtype: torch.dtype = torch.float32
    seed: int = 0
    ranks: Ranks = field(default_factory=Ranks)


def choose_device(name: str | torch.device = "auto", local_rank: int | None = None) -> torch.device:
    """The device that `name` means: `auto` is a GPU if there is one, and each rank has its own.

    Choosing a GPU turns off cuDNN's TF32, whose 10-bit mantissa would change an LSTM's scores.
    """
    name = str(name)
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise UserError(f"device={name} is unknown; use auto, cpu, cuda or cuda:1.")
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        if not torch.backends.cuda.is_built():
            raise UserError(
                f"device={name} needs CUDA, and this PyTorch ({torch.__version__}) was built "
                "without it; use device=cpu.\nFor a build with CUDA, run `pip uninstall torch`, "
                "and then the command that pytorch.org/get-started gives for your system."
            )
        raise UserError(
            f"device={name} needs a GPU, and PyTorch finds none; check nvidia-smi and "
            "CUDA_VISIBLE_DEVICES, or use device=cpu."
        )
    count = torch.cuda.device_count()
    index = int(name.partition(":")[2] or 0) + (local_rank or 0)
    if index >= count:
        remedy = "start fewer ranks" if local_rank else f"use cuda:0 to cuda:{count - 1}"
        raise UserError(f"There is no GPU cuda:{index}; {remedy}, or device=cpu.")
    torch.backends.cudnn.allow_tf32 = False
    return torch.device("cuda", index)


@contextmanager
def deterministic_algorithms() -> Iterator[None]:
    """Makes a GPU add in a fixed order, so that the same run gives the same bytes."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # cuBLAS's own condition for it
    earlier = torch.get_deterministic_debug_mode()
    # This is `use_deterministic_algorithms`, without the seconds that it takes to import Inductor.
    torch.set_deterministic_debug_mode("error")
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(earlier)
