"""The processes that torchrun started: joining them, and the few things they do together."""

import os
import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.runtime.placement import Placement

T = TypeVar("T")

# Gloo raises a plain RuntimeError, so only its text tells these apart.
LOST = ("by peer", "Broken pipe", "remote process exited", "ncclRemoteError", "was closed")
LATE = ("timed out", "timeout")


@dataclass(frozen=True)
class Ranks:
    """This process's place among `size`. With one process, each method does nothing."""

    rank: int = 0
    size: int = 1
    card: torch.device | None = None  # where tensors must go, in a group that has only NCCL

    @property
    def writes(self) -> bool:
        return self.rank == 0

    @property
    def is_last(self) -> bool:
        return self.rank == self.size - 1

    def share(self, count: int) -> Tensor:
        """The rows that this rank works on, of `count` sentences."""
        return torch.arange(count)[self.rank :: self.size]

    def share_by(self, lengths: Tensor) -> Tensor:
        """This rank's rows, when one rank takes all the sentences of a length."""
        return (lengths % self.size == self.rank).nonzero()[:, 0]

    def sum_(self, tensor: Tensor) -> Tensor:
        """Add up a tensor over the ranks, in place."""
        return self._in_place(dist.all_reduce, tensor)

    def broadcast_(self, tensor: Tensor, source: int) -> Tensor:
        """Copy one rank's tensor to all, in place."""
        return self._in_place(lambda sent: dist.broadcast(_as_bytes(sent), source), tensor)

    def gather(self, values: Tensor) -> list[Tensor]:
        """Every rank's vector, whatever its length."""
        if self.size == 1:
            return [values]
        parts = [values.new_empty(size) for size in self.gather_numbers(len(values))]
        parts[self.rank] = values
        return [self.broadcast_(part, source) for source, part in enumerate(parts)]

    def gather_numbers(self, number: int) -> list[int]:
        """Every rank's whole number."""
        return self.swap_numbers([number] * self.size)

    def swap_numbers(self, numbers: list[int]) -> list[int]:
        """Send a whole number to each rank, and return the one that each sent."""
        ones = [1] * self.size
        return self.all_to_all(torch.tensor(numbers), ones, ones).tolist()

    def all_to_all(self, values: Tensor, sent: list[int], received: list[int]) -> Tensor:
        """Send the next `sent[r]` values to each rank r, and return what they all sent here."""
        if self.size == 1:
            return values
        outgoing = values.to(self.card or values.device).contiguous()
        incoming = outgoing.new_empty(sum(received))
        bytes_in, bytes_out = ([n * values.element_size() for n in own] for own in (received, sent))
        dist.all_to_all_single(_as_bytes(incoming), _as_bytes(outgoing), bytes_in, bytes_out)
        return incoming.to(values.device)

    def gather_objects(self, value: T) -> list[T]:
        """Every rank's small Python value."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values

    def broadcast_object(self, value: T, source: int = 0) -> T:
        """Return the `value` of the rank `source` on every rank."""
        values = [value]
        if self.size > 1:
            dist.broadcast_object_list(values, source)
        return values[0]

    def divide(
        self, jobs: Sequence[Callable[[], dict[str, Tensor]]], device: torch.device
    ) -> list[dict[str, Tensor]]:
        """Every job's tensors, on `device`. Each rank runs only its share of the jobs."""
        if self.size == 1:
            return [job() for job in jobs]
        owners = [(number + 1) % self.size for number in range(len(jobs))]  # rank 0 also saves
        results = [job() if owners[n] == self.rank else {} for n, job in enumerate(jobs)]
        for result, owner in zip(results, owners, strict=True):
            forms = {name: (tensor.shape, tensor.dtype) for name, tensor in result.items()}
            for name, (shape, dtype) in self.broadcast_object(forms, owner).items():
                if self.rank != owner:
                    result[name] = torch.empty(shape, dtype=dtype, device=device)
                result[name] = self.broadcast_(result[name].to(device).contiguous(), owner)
        return results

    def _in_place(self, collective: Callable[[Tensor], Any], tensor: Tensor) -> Tensor:
        if self.size == 1:
            return tensor
        sent = tensor.to(self.card or tensor.device).contiguous()
        collective(sent)
        return tensor if sent is tensor else tensor.copy_(sent)


ALONE = Ranks()


def _as_bytes(tensor: Tensor) -> Tensor:
    """A view of a contiguous tensor. Neither gloo nor NCCL can send int16."""
    # PyTorch counts any stride as contiguous in a dimension of one element, but cannot view it.
    return tensor.as_strided([tensor.numel()], [1]).view(torch.uint8)


@contextmanager
def joined(placement: Placement, device: torch.device, minutes: float) -> Iterator[Ranks]:
    """This job's ranks, who wait for each other for `minutes`. A caller's own group is reused.

    Tensors on the host go over gloo, and those on a GPU over NCCL.
    """
    if placement.size == 1:
        yield Ranks()
        return
    own_group = not dist.is_initialized()
    try:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        if own_group:
            _check_first_machine()
            both = torch.cuda.is_available() and dist.is_nccl_available()
            backend = "cpu:gloo,cuda:nccl" if both else "gloo"
            dist.init_process_group(backend, timeout=timedelta(minutes=minutes))
        card = None
        if dist.get_backend() in ("nccl", "cuda:nccl"):
            card = torch.device("cuda", torch.cuda.current_device())
        ranks = Ranks(placement.rank, placement.size, card)
        yield ranks
        ranks.sum_(torch.zeros(1))  # no rank reports success before rank 0 has saved the model
    except RuntimeError as error:
        if isinstance(error, dist.DistError) or any(s in str(error) for s in ("gloo", "NCCL")):
            raise _explain_error(error) from error
        raise
    finally:
        if own_group and dist.is_initialized():
            dist.destroy_process_group()


def _check_first_machine() -> None:
    """torchrun listens there before any rank starts. PyTorch would wait for it to come back."""
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        host, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
        try:
            socket.create_connection((host, port), timeout=60).close()
        except OSError as error:
            raise UserError(
                f"The first machine, {host}:{port}, has left; see its output for the cause."
            ) from error


def _explain_error(error: RuntimeError) -> UserError:
    """What an error of gloo or NCCL means, and then its own text."""
    text = " ".join(str(error).partition("Exception raised from")[0].split())
    if any(sign in text for sign in LOST):
        cause = "Another rank has died or cannot be reached; see its output for the cause."
    elif any(sign in text.lower() for sign in LATE):
        cause = "Another rank has not answered in time; if it is busy, raise train.rank_timeout."
    elif "NCCL" in text:
        cause = "NCCL has failed; run again with NCCL_DEBUG=INFO for its own account."
    else:
        cause = "The ranks cannot talk; check --master-addr, and set GLOO_SOCKET_IFNAME."
    return UserError(f"{cause}\nPyTorch says: {text}")
