"""Gathering from a tensor and adding into one, in a fixed order on a CPU."""

import torch
from torch import Tensor


def take(values: Tensor, places: Tensor) -> Tensor:
    """`values[places]`, for int32 too, and with a backward that is deterministic on a CPU."""
    return values.index_select(0, places.flatten()).view(places.shape + values.shape[1:])


def total_by(groups: Tensor, values: Tensor, size: int) -> Tensor:
    """[size, ...]: the sum of `values` in each group."""
    is_plain = values.dim() == 1 and values.is_floating_point() and not values.requires_grad
    if is_plain and groups.is_cpu and groups.dtype == torch.int32 and len(groups):
        return torch.bincount(groups, values, size).to(values.dtype)  # reads int32 with no copy
    return add_at(values.new_zeros((size, *values.shape[1:])), groups, values)


def add_at(totals: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """totals[places] += values, in order on a CPU."""
    if totals.dim() == 1:  # there a third faster than `index_add_`
        return totals.scatter_add_(0, places.long(), values)
    return totals.index_add_(0, places, values)
