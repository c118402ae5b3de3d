"""Weights chosen on dev by L-BFGS, with their gradient through the chart."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from depngram_torch.corpus.batches import map_batches
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.runtime.device import Runtime


class Lbfgs(torch.optim.LBFGS):
    """PyTorch's, over one tensor and with a line search."""

    def __init__(self, point: Tensor, **options: Any) -> None:
        super().__init__([point], line_search_fn="strong_wolfe", **options)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # The inherited method imports PyTorch's compiler, which takes seconds.
        self.param_groups.append(self.defaults | param_group)


LogLikelihood = Callable[[IndexedBatch, Tensor], Tensor]


def tune(
    log_probs: LogLikelihood,
    batches: Sequence[IndexedBatch],
    weights: Tensor,
    words: int,
    runtime: Runtime,
    evaluations: int,
    flat_slope: float = 1e-5,
) -> tuple[Tensor, float]:
    """Improve `weights` by L-BFGS; give them and their perplexity over all ranks' `words`.

    It stops early where no gradient, in nats a word, is above `flat_slope`.
    """
    logits = weights.double().cpu().logit().requires_grad_()  # too few numbers for a GPU
    tried: list[tuple[float, float, Tensor]] = []

    def of_batch(batch: IndexedBatch) -> Tensor:
        leaf = logits.detach().to(runtime.device).requires_grad_()
        with torch.enable_grad():
            total = log_probs(batch, leaf.sigmoid().to(runtime.dtype)).double().sum()
        return torch.cat([total.detach()[None], torch.autograd.grad(total, leaf)[0].flatten()])

    def loss() -> float:
        at = logits.detach().clone()
        zeros = at.new_zeros(1 + at.numel(), device=runtime.device)
        sums = runtime.ranks.sum_(sum(map_batches(of_batch, batches, runtime.device), zeros)).cpu()
        # One imagined observation for and one against keep each weight off 0 and 1.
        prior = (logsigmoid(at) + logsigmoid(-at)).sum()
        logits.grad = -(sums[1:].view_as(at) + 1 - 2 * at.sigmoid()) / words
        value = -(sums[0] + prior) / words
        tried.append((float(value), float((-sums[0] / words).exp()), at))
        return float(value)

    limits = {"max_iter": evaluations, "max_eval": evaluations}
    Lbfgs(logits, tolerance_grad=flat_slope, tolerance_change=1e-7, **limits).step(loss)
    _, perplexity, best = min(tried, key=lambda trial: trial[0])
    return best.sigmoid().to(weights.device), perplexity
