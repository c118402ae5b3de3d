"""The device, precision, seed and ranks of one run."""

from dataclasses import dataclass, field

import torch

from depngram_torch.runtime.ranks import Ranks


@dataclass(frozen=True)
class Runtime:
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    dtype: torch.dtype = torch.float32
    seed: int = 0
    ranks: Ranks = field(default_factory=Ranks)
