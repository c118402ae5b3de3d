"""The optimiser that the models' tuned weights and classifiers share."""

from typing import Any

import torch
from torch import Tensor


class Lbfgs(torch.optim.LBFGS):
    """PyTorch's, over one tensor and with a line search."""

    def __init__(self, point: Tensor, **options: Any) -> None:
        super().__init__([point], line_search_fn="strong_wolfe", **options)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # The inherited method imports PyTorch's compiler, which takes seconds.
        self.param_groups.append(self.defaults | param_group)
