"""Joining the other processes that torchrun started."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from depngram_torch.errors import UserError
from depngram_torch.runtime.placement import Placement
from depngram_torch.runtime.ranks import Ranks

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
