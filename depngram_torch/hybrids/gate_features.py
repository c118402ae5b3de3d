"""What a gate knows of the N-gram terms before a word, for tensors and NumPy arrays alike."""

from itertools import accumulate
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any  # a tensor, or a NumPy array

SMALLEST_WEIGHT = 1e-4  # a back-off weight is clamped here before its logarithm is taken
LARGEST_LOGIT = 30.0  # keeps every sum and quotient within float32


def context_features(masses: Array) -> Array:
    """[2 (order - 1), ...]: whether each context was seen, and how much it leaves to the rest."""
    xp = array_library(masses)
    on_gpu = isinstance(masses, Tensor) and not masses.is_cpu  # it has no deterministic `cumsum`
    running = torch.stack(list(accumulate(masses[:-1]))) if on_gpu else masses[:-1].cumsum(0)
    left = xp.log(clamp_min(running, SMALLEST_WEIGHT)) / 2
    return xp.concatenate([xp.sign(masses[1:]) - 0.5, left])


def array_library(values: Array) -> ModuleType:
    return torch if isinstance(values, Tensor) else np


def clamp_min(values: Array, lowest: float) -> Array:
    return values.clamp(min=lowest) if isinstance(values, Tensor) else np.maximum(values, lowest)
