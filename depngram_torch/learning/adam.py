"""An epoch of AdamW. Its state goes in and out as flat tensors, so that a cut run can resume."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Batch = TypeVar("Batch")

MAX_GRADIENT_NORM = 1.0


@dataclass(frozen=True)
class Adam:
    """The optimiser's settings for a whole run."""

    learning_rate: Callable[[float], float]  # from the share of the run that is done
    epochs: int
    betas: tuple[float, float]
    weight_decay: float = 0.0  # of all but the biases

    def run_epoch(
        self,
        epoch: int,
        network: nn.Module,
        moments: Mapping[str, Tensor],
        batches: Sequence[Batch],
        loss_of: Callable[[Batch], Tensor],
    ) -> dict[str, Tensor]:
        """Take a step on each batch's loss, which changes `network` in place.

        `epoch` counts from 1. `moments` is what the last epoch returned, and empty for the first.
        """
        parameters = dict(network.named_parameters())
        groups: list[dict[str, Any]] = [
            {"params": [p for p in parameters.values() if p.dim() > 1]},
            {"params": [p for p in parameters.values() if p.dim() <= 1], "weight_decay": 0},
        ]
        optimiser = torch.optim.AdamW(
            groups, betas=self.betas, weight_decay=self.weight_decay, fused=True
        )
        for key, tensor in moments.items():
            name, kind = key.rsplit(".", 1)
            optimiser.state[parameters[name]][kind] = tensor.clone()
        for step, batch in enumerate(batches):
            for group in optimiser.param_groups:
                group["lr"] = self.rate_at(epoch, step, len(batches))
            with torch.enable_grad():
                loss_of(batch).backward()
            nn.utils.clip_grad_norm_(parameters.values(), MAX_GRADIENT_NORM)
            optimiser.step()
            optimiser.zero_grad()
        return {
            f"{name}.{kind}": tensor
            for name, parameter in parameters.items()
            for kind, tensor in optimiser.state[parameter].items()
        }

    def rate_at(self, epoch: int, step: int, steps: int) -> float:
        """The learning rate at `step`, from 0, of an epoch's `steps`."""
        return self.learning_rate((epoch - 1 + (step + 0.5) / steps) / self.epochs)
