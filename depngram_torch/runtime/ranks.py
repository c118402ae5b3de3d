"""The processes that torchrun started: joining them, and the few things they do together."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.runtime.placement import Placement


@dataclass(frozen=True)
class Ranks:
    """This process's place among `size`. With one process, each method does nothing."""

    rank: int = 0
    size: int = 1

    @property
    def writes(self) -> bool:
        return self.rank == 0

    def share(self, count: int, fold: int = 0, folds: int = 1) -> Tensor:
        """The rows that this rank works on, of `count` sentences or of one fold of them."""
        return torch.arange(count)[fold::folds][self.rank :: self.size]

    def sum_(self, tensor: Tensor) -> Tensor:
        """Add up a tensor over the ranks, in place."""
        if self.size > 1:
            dist.all_reduce(tensor)
        return tensor

    def gather(self, values: Tensor) -> list[Tensor]:
        """Every rank's vector, whatever its length."""
        if self.size == 1:
            return [values]
        sizes = torch.zeros(self.size, dtype=torch.long, device=values.device)
        sizes[self.rank] = len(values)
        parts = [values.new_empty(size) for size in self.sum_(sizes).tolist()]
        parts[self.rank] = values
        for source, part in enumerate(parts):
            dist.broadcast(part, source)
        return parts


LOST_PEER = ("by peer", "gloo/transport", "NCCL")  # gloo raises a plain RuntimeError


@contextmanager
def joined(placement: Placement, device: torch.device) -> Iterator[Ranks]:
    """This job's ranks, over gloo on CPUs and NCCL on GPUs. A caller's own group is reused."""
    if placement.size == 1:
        yield Ranks()
        return
    own_group = not dist.is_initialized()
    try:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        if own_group:
            dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
        yield Ranks(placement.rank, placement.size)
        dist.barrier()  # no rank reports success before rank 0 has saved the model
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or any(sign in str(error) for sign in LOST_PEER):
            raise UserError(
                "Another rank has died or cannot be reached; see its output for the cause."
            ) from error
        raise
    finally:
        if own_group and dist.is_initialized():
            dist.destroy_process_group()
