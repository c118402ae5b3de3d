"""From one batch's posteriors to what they add to the Kneser-Ney tallies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.counts.expected import NEGLIGIBLE, Tallies, add_columns, occurrence_sums
from depngram_torch.counts.keys import take, total_by
from depngram_torch.counts.table import CountTable
from depngram_torch.models.dependency.layout import Layout
from depngram_torch.text.batches import Batch

FULL_DEPTH = 2  # up to the head, the table has every training event

Addition = tuple[Tensor, Tensor, Tensor]  # totals[:, places] += values


@dataclass
class Posteriors:
    log_probs: Tensor  # [batch]: ln P(S)
    words: Tensor  # [top events, batch]: that the dependency term generated this word
    decisions: Tensor  # [top contexts, 2, batch]: that the head stopped, or went on


def tally(
    found: Posteriors, layout: Layout, batch: Batch, table: CountTable, tallies: Tallies
) -> list[Addition]:
    """A word counts at the deepest depth that has its event, and a decision at every depth."""
    additions: list[Addition] = []
    words, decisions = found.words, found.decisions
    for depth in reversed(range(table.depth + 1)):
        layer, events = layout.layers[depth], batch[f"events{depth}"]
        contexts = batch[f"contexts{depth}"].flatten()
        by_kind = decisions.transpose(0, 1).flatten(1).double()
        additions.append((tallies.decisions[depth], contexts, by_kind))
        if depth == 0:
            break
        below = layout.layers[depth - 1]
        decisions = total_by(layer.shorter_context, decisions, len(below.shorter_context))
        if depth > FULL_DEPTH:
            pruned = words * (events == len(table.events[depth]))
            additions.append((tallies.words[depth], *_occurrences(events, words - pruned)))
            lost = total_by(layer.context, pruned, len(layer.shorter_context))
            additions.append((tallies.pruned[depth][None], contexts, lost.view(1, -1).double()))
            words = total_by(layer.shorter_event, pruned, len(below.context))
        elif depth == FULL_DEPTH:
            additions.append((tallies.words[depth], *_occurrences(events, words)))
    return additions


def add_to(additions: list[Addition]) -> None:
    """Apart from `tally`, so that one thread adds everything up, in a fixed order."""
    for totals, places, values in additions:
        add_columns(totals, places, values)


def _occurrences(events: Tensor, posteriors: Tensor) -> tuple[Tensor, Tensor]:
    events, posteriors = events.flatten(), posteriors.flatten()
    counted = posteriors > NEGLIGIBLE
    if not posteriors.is_cpu:  # picking them out would make a GPU wait for the host
        return events, occurrence_sums(posteriors * counted).double()
    places = torch.from_numpy(counted.numpy().nonzero()[0])
    return take(events, places), occurrence_sums(take(posteriors, places)).double()
