"""The processes of a job, and the few things that they do together."""

from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor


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
