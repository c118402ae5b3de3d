"""From an E-step's tallies to a Kneser-Ney estimate, under any discounts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from depngram_torch.counts.interpolated import Estimate, Interpolation
from depngram_torch.counts.keys import take
from depngram_torch.counts.table import CountTable, listed, numbered
from depngram_torch.counts.tallies import (
    NEGLIGIBLE,
    Tallies,
    add_columns,
    count_distribution,
    occurrence_sums,
)

WEIGHTS_A_DEPTH = 4  # three discounts, and the stops' smoothing


@dataclass
class ExpectedCounts:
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

    def tensors(self) -> dict[str, Tensor]:
        lists = (numbered(f"counts.{name}", values) for name, values in vars(self).items())
        return {key: tensor for tensors in lists for key, tensor in tensors.items()}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> "ExpectedCounts":
        return cls(*(listed(f"counts.{field.name}", tensors) for field in fields(cls)))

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


class Ladder:
    """Passes counts down a table: each depth counts how many longer events are seen."""

    def __init__(self, table: CountTable) -> None:
        depths = range(table.depth + 1)
        self.sizes = [len(keys) for keys in table.contexts]
        self.contexts = [table.event_contexts(depth) for depth in depths]
        self.shorter = {depth: table.shorter_events(depth) for depth in depths[1:]}

    def counts(self, tallies: Tallies) -> ExpectedCounts:
        """Uses up `tallies`."""
        result = ExpectedCounts([], [], tallies.decisions)
        for decisions in result.decisions:
            decisions[:, -1] = 0
        for depth in reversed(range(len(self.sizes))):
            sums = tallies.words.pop()
            sums[:, -1] = 0
            events, seen = count_distribution(sums)
            del sums
            if depth > 0:
                add_columns(tallies.words[-1], self.shorter[depth], occurrence_sums(seen[:-1]))
            contexts = events.new_zeros((4, self.sizes[depth] + 1), dtype=torch.float64)
            add_columns(contexts, self.contexts[depth], events[:, :-1])
            pruned = tallies.pruned[depth]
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
