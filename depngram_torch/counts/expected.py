"""Kneser-Ney on expected counts (Zhang & Chiang 2014).

An event's count is a sum of yes-or-no occurrences with posteriors p. Four sums over them give
P(count = 0, 1, 2), hence the expected discount, and they add across batches, folds and ranks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from depngram_torch.counts.interpolated import Estimate, Interpolation
from depngram_torch.counts.keys import zero_counts
from depngram_torch.counts.table import CountTable
from depngram_torch.runtime.indexing import add_at, take

SURE = 1 - 1e-4  # keeps the odds finite, and their squares within float32's precision
NEGLIGIBLE = 1e-5  # an occurrence this unlikely is not counted


def occurrence_sums(posteriors: Tensor) -> Tensor:
    """[4, occurrences]: p, ln(1-p), p/(1-p) and (p/(1-p))²."""
    sums = posteriors.new_empty(4, len(posteriors))
    p = torch.clamp(posteriors, max=SURE, out=sums[0])
    against = torch.neg(p, out=sums[1])
    torch.square(torch.div(p, against + 1, out=sums[2]), out=sums[3])
    against.log1p_()
    return sums


def occurrences(events: Tensor, posteriors: Tensor) -> tuple[Tensor, Tensor]:
    """The events that are not negligible, and their `occurrence_sums`."""
    events, posteriors = events.flatten(), posteriors.flatten()
    counted = posteriors > NEGLIGIBLE
    if not posteriors.is_cpu:  # picking them out would make a GPU wait for the host
        return events, occurrence_sums(posteriors * counted).double()
    places = torch.from_numpy(counted.numpy().nonzero()[0])
    return take(events, places), occurrence_sums(take(posteriors, places)).double()


def count_distribution(sums: Tensor) -> tuple[Tensor, Tensor]:
    """[4, events]: E[count], P(1), P(2), P(3 or more). And P(count > 0)."""
    mean, log_never, odds, squares = sums
    counts = torch.empty_like(sums)
    seen = log_never.expm1().neg_()
    never = log_never.clamp(min=-80).exp_()  # `exp` is slow where it underflows
    once = torch.mul(never, odds, out=counts[1])
    twice = torch.square(odds, out=counts[2]).sub_(squares).clamp_(min=0).mul_(never).div_(2)
    more = torch.sub(seen, once, out=counts[3]).sub_(twice).clamp_(min=0)
    # Rounding must not let a discount exceed its count.
    torch.add(once, twice, alpha=2, out=counts[0]).add_(more, alpha=3).clamp_(min=mean)
    return counts, seen


class _ByDepth:
    """A dataclass of three lists, each with a tensor for every depth."""

    def flat(self) -> tuple[Tensor, ...]:
        return tuple(tensor for tensors in vars(self).values() for tensor in tensors)

    @classmethod
    def of(cls, flat: Sequence[Tensor]) -> Self:
        depths = len(flat) // 3
        return cls(*(list(flat[start : start + depths]) for start in (0, depths, 2 * depths)))


@dataclass
class Statistics(_ByDepth):
    """What an E-step adds up. Each last dimension ends with a place for absent keys."""

    words: list[Tensor]  # [4, events]: `occurrence_sums`, of those counted at this depth
    pruned: list[Tensor]  # [contexts]: the count of words that had no event at this depth
    decisions: list[Tensor]  # [2, contexts]: stops, and words

    @classmethod
    def zeros(cls, table: CountTable, dtype: torch.dtype = torch.float64) -> "Statistics":
        def zeros(keys: Tensor, *rows: int) -> Tensor:
            return zero_counts((*rows, len(keys) + 1), keys.device, dtype)

        return cls(
            [zeros(keys, 4) for keys in table.events],
            [zeros(keys) for keys in table.contexts],
            [zeros(keys, 2) for keys in table.contexts],
        )

    @classmethod
    def sum(cls, parts: Sequence["Statistics"]) -> "Statistics":
        totals = [tensor.clone() for tensor in parts[0].flat()]
        for part in parts[1:]:
            for total, tensor in zip(totals, part.flat(), strict=True):
                total += tensor
        return cls.of(totals)


def add_columns(totals: Tensor, places: Tensor, values: Tensor) -> None:
    """totals[:, places] += values, a row at a time, which is the fast case."""
    places = places.long()
    for total, row in zip(totals, values, strict=True):
        add_at(total, places, row.to(total.dtype))


WEIGHTS_A_DEPTH = 4  # three discounts, and the stops' smoothing


@dataclass
class ExpectedCounts(_ByDepth):
    """Counts as shares of their context's total, from which any discounts follow pointwise."""

    events: list[Tensor]  # [4, events]: as `count_distribution`
    contexts: list[Tensor]  # [4, contexts]: the share that no event holds, ΣP(1), ΣP(2), ΣP(3+)
    decisions: list[Tensor]

    def at(self, events: Sequence[Tensor], contexts: Sequence[Tensor]) -> "ExpectedCounts":
        def columns(values: list[Tensor], numbers: Sequence[Tensor]) -> list[Tensor]:
            return [rows[:, found] for rows, found in zip(values, numbers, strict=True)]

        return ExpectedCounts(
            columns(self.events, events),
            columns(self.contexts, contexts),
            columns(self.decisions, contexts),
        )

    def smoothed(self, weights: Tensor) -> Estimate:
        """`weights` is [depths, 4] in (0, 1): D1, D2 / 2, D3 / 3 and α / (1 + α)."""
        words, stops = Interpolation([], []), Interpolation([], [])
        for events, contexts, (stopped, went_on), weight in zip(
            self.events, self.contexts, self.decisions, weights, strict=True
        ):
            discounts = weight[:3] * torch.arange(1, 4, device=weights.device)
            words.own.append((events[0] - torch.tensordot(discounts, events[1:], 1)).clamp(min=0))
            words.backoff.append(contexts[0] + torch.tensordot(discounts, contexts[1:], 1))
            # p(stop) = (stops + α p_lower) / (decisions + α)
            alpha = weight[3] / (1 - weight[3])
            total = stopped + went_on + alpha
            stops.own.append(stopped / total)
            stops.backoff.append(alpha / total)
        return Estimate(words, stops)


def default_weights(depths: int) -> Tensor:
    return torch.tensor([0.75, 1.15 / 2, 1.5 / 3, 2 / 3], dtype=torch.float64).repeat(depths, 1)


def named_smoothing(weights: Tensor) -> dict[str, float]:
    named: dict[str, float] = {}
    for depth, (one, two, more, stop) in enumerate(weights.view(-1, WEIGHTS_A_DEPTH).tolist()):
        values = {"D1": one, "D2": 2 * two, "D3": 3 * more, "alpha": stop / (1 - stop)}
        named |= {f"depth{depth}_{name}": value for name, value in values.items()}
    return named


class Continuations:
    """Kneser-Ney's continuation counts: each depth counts the longer events that are seen."""

    def __init__(self, table: CountTable) -> None:
        depths = range(table.depth + 1)
        self.sizes = [len(keys) for keys in table.contexts]
        self.contexts = [table.event_contexts(depth) for depth in depths]
        self.shorter = {depth: table.shorter_events(depth) for depth in depths[1:]}

    def counts(self, statistics: Statistics) -> ExpectedCounts:
        """The expected counts at every depth. It empties `statistics`, to free memory."""
        result = ExpectedCounts([], [], statistics.decisions)
        for decisions in result.decisions:
            decisions[:, -1] = 0
        for depth in reversed(range(len(self.sizes))):
            sums = statistics.words.pop()
            sums[:, -1] = 0
            events, seen = count_distribution(sums)
            del sums
            if depth > 0:
                add_columns(statistics.words[-1], self.shorter[depth], occurrence_sums(seen[:-1]))
            contexts = events.new_zeros((4, self.sizes[depth] + 1), dtype=torch.float64)
            add_columns(contexts, self.contexts[depth], events[:, :-1])
            pruned = statistics.pruned[depth]
            totals = contexts[0] + pruned
            empty = totals < NEGLIGIBLE / 2
            empty[-1] = True
            scale = totals.reciprocal_().masked_fill_(empty, 0)
            contexts[0] = pruned
            contexts.mul_(scale)[0].masked_fill_(empty, 1)
            events[:, :-1] *= take(scale.to(events.dtype), self.contexts[depth])
            result.events.insert(0, events)
            result.contexts.insert(0, contexts.to(events.dtype))
        return result
