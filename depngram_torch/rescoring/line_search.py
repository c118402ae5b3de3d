"""Minimum error rate training (Och 2003): exact line searches, one direction at a time."""

import torch
from torch import Tensor

RANDOM_DIRECTIONS = 10  # a round, besides the axes
MAX_ROUNDS = 20
NARROWEST = 1e-6  # a shorter stretch of a line is an accident of rounding


def fewest_errors(own: Tensor, features: Tensor, errors: Tensor, seed: int = 0) -> Tensor:
    """The weights [features] under which the best of `own + features @ weights` errs least.

    `own` and `errors` are [lists, hypotheses], and `own` is -inf where there is no choice.
    """

    def total(weights: Tensor) -> int:
        return int(errors.gather(1, (own + features @ weights).argmax(1, keepdim=True)).sum())

    size = features.shape[2]
    generator = torch.Generator().manual_seed(seed)
    # Steps are measured in how much each score varies within a list, so their units do not matter.
    scales = _spread(own[:, :, None], own) / _spread(features, own)
    weights = features.new_zeros(size)
    least = total(weights)
    for _ in range(MAX_ROUNDS):
        before = least
        random = torch.randn(RANDOM_DIRECTIONS * (size > 1), size, generator=generator)
        for direction in torch.cat([torch.eye(size), random]) * scales:
            step = _best_step(own + features @ weights, features @ direction, errors)
            if (found := total(moved := weights + step * direction)) < least:
                weights, least = moved, found
        if least == before:
            break
    return weights


def _spread(values: Tensor, own: Tensor) -> Tensor:
    """[features]: the mean distance from the value of the list's own first choice, or 1."""
    first = values[torch.arange(len(own)), own.argmax(1)]
    spread = (values - first[:, None])[own.isfinite()].abs().mean(0)
    return spread.where(spread > 0, 1.0)


def _best_step(scores: Tensor, slopes: Tensor, errors: Tensor) -> float:
    """The t at which the best of `scores + t * slopes` errs least; of several, the nearest to 0."""
    steps, changes = _turns(scores, slopes, errors)
    if not len(steps):
        return 0.0
    steps, order = steps.sort(stable=True)
    totals = torch.cat([changes.new_zeros(1), changes[order].cumsum(0)])
    bounds = torch.cat([steps[:1] - 2, steps, steps[-1:] + 2])
    wide = bounds.diff() > NARROWEST
    middles, totals = ((bounds[:-1] + bounds[1:]) / 2)[wide], totals[wide]
    best = middles[totals == totals.min()]
    return float(best[best.abs().argmin()]) if len(best) else 0.0


def _turns(scores: Tensor, slopes: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """Each t at which a list's choice changes as t rises, and the change in its errors."""
    lowest = slopes.where(scores.isfinite(), torch.inf).amin(1, keepdim=True)
    chosen = scores.where(slopes == lowest, -torch.inf).argmax(1, keepdim=True)
    steps, changes = [], []
    while len(chosen):
        steeper = slopes - slopes.gather(1, chosen)
        meeting = ((scores.gather(1, chosen) - scores) / steeper).where(steeper > 0, torch.inf)
        step, overtaking = meeting.min(1, keepdim=True)
        more = step[:, 0].isfinite()
        steps.append(step[more, 0])
        changes.append((errors.gather(1, overtaking) - errors.gather(1, chosen))[more, 0])
        scores, slopes, errors, chosen = scores[more], slopes[more], errors[more], overtaking[more]
    return torch.cat(steps), torch.cat(changes)
