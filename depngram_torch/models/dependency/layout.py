"""Which positions of a sentence each factor reads, at every depth of its history.

Many factors share a shorter history. Laying them out as a trie over positions, in step with the
count table's trie over words, looks each context and event up once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.counts.interpolated import EVEN_STOP, SUREST_STOP, Estimate
from depngram_torch.counts.keys import find, take
from depngram_torch.counts.table import CountTable
from depngram_torch.text.batches import Batch

OFFSETS = 8  # above any `Symbol.offset`


@dataclass(frozen=True)
class Symbol:
    """One step of each factor's history: tokens[position] * scale + offset."""

    position: Tensor
    scale: int
    offset: Tensor


@dataclass(frozen=True)
class Layer:
    """The distinct contexts and events of one depth."""

    symbol: Symbol  # [contexts]: the last of each
    shorter_context: Tensor  # [contexts]: in the layer below
    context_reach: Tensor  # [contexts]: the last position that it reads
    context: Tensor  # [events]
    dependent: Tensor  # [events]: a position, or 0 for a stop
    shorter_event: Tensor  # [events]

    def context_keys(self, table: CountTable, shorter: Tensor, tokens: Tensor) -> Tensor:
        words = take(tokens, self.symbol.position)
        symbols = words * self.symbol.scale + self.symbol.offset[:, None]
        return table.key(take(shorter, self.shorter_context), symbols)

    def event_keys(self, table: CountTable, contexts: Tensor, tokens: Tensor) -> Tensor:
        return table.key(take(contexts, self.context), take(tokens, self.dependent))


class Layout:
    """`layers[depth]`, where the last layer's events are the factors, in their own order."""

    def __init__(self, history: Sequence[Symbol], dependent: Tensor, device: torch.device) -> None:
        span = int(max(dependent.max(), *(symbol.position.max() for symbol in history))) + 1
        context = event = reach = nothing = torch.zeros_like(dependent)
        self.layers: list[Layer] = []
        for depth, symbol in enumerate([Symbol(nothing, 0, nothing), *history]):
            shorter_context, shorter_event = context, event
            reach = reach.maximum(symbol.position)
            context, of_context = _number(
                (context * span + symbol.position) * OFFSETS + symbol.offset
            )
            event, of_event = _number(context * span + dependent)
            if depth == len(history):
                of_event = torch.arange(len(dependent))
            position, offset, *by_context = (
                values[of_context].to(device)
                for values in (symbol.position, symbol.offset, shorter_context, reach)
            )
            by_event = (
                values[of_event].to(device) for values in (context, dependent, shorter_event)
            )
            self.layers.append(
                Layer(Symbol(position, symbol.scale, offset), *by_context, *by_event)
            )

    @property
    def top(self) -> Layer:
        return self.layers[-1]

    def contexts(self, table: CountTable, tokens: Tensor) -> list[Tensor]:
        """[contexts, batch] numbers, at each depth that the table has."""
        found = [torch.zeros_like(tokens[:1])]
        for layer, keys in zip(self.layers[1:], table.contexts[1:], strict=False):
            found.append(find(keys, layer.context_keys(table, found[-1], tokens)))
        return found

    def look_up(self, table: CountTable, batch: Batch) -> Batch:
        """The batch with the table's numbers for all its contexts and events."""
        tokens, columns = batch["tokens"], dict(batch.columns)
        for depth, contexts in enumerate(self.contexts(table, tokens)):
            if f"events{depth}" in columns:
                continue
            events = find(
                table.events[depth], self.layers[depth].event_keys(table, contexts, tokens)
            )
            columns[f"contexts{depth}"] = narrowed(contexts, table.contexts[depth])
            columns[f"events{depth}"] = narrowed(events, table.events[depth])
        return batch.having(columns)

    def found(self, batch: Batch) -> tuple[list[Tensor], list[Tensor]]:
        """The events and contexts that `look_up` stored."""
        depths = [depth for depth in range(len(self.layers)) if f"events{depth}" in batch.columns]
        return [batch[f"events{d}"] for d in depths], [batch[f"contexts{d}"] for d in depths]

    def gather(self, estimate: Estimate, batch: Batch) -> Estimate:
        """The entries for this batch. An estimate may stop short of the deepest layers."""
        events, contexts = self.found(batch)
        return Estimate(estimate.words.at(events, contexts), estimate.stops.at(contexts, contexts))

    def word_probs(self, gathered: Estimate, floor: Tensor, tokens: Tensor) -> Tensor:
        """[factors, batch]: p(dependent | history)."""
        own, backoff = gathered.words.own, gathered.words.backoff
        probs = take(floor, tokens).index_select(0, self.layers[0].dependent)
        for depth, layer in enumerate(self.layers):
            if depth > 0:
                probs = take(probs, layer.shorter_event)
            if depth < len(own):
                probs = torch.addcmul(own[depth], take(backoff[depth], layer.context), probs)
        return probs

    def stop_probs(self, gathered: Estimate) -> Tensor:
        """[top contexts, batch]: p(stop | history)."""
        own, backoff = gathered.stops.own, gathered.stops.backoff
        probs = torch.full_like(own[0], EVEN_STOP)
        for depth, layer in enumerate(self.layers):
            probs = take(probs, layer.shorter_context)
            if depth < len(own):
                probs = torch.addcmul(own[depth], backoff[depth], probs)
        return probs.clamp(max=SUREST_STOP)


def narrowed(numbers: Tensor, keys: Tensor) -> Tensor:
    """int32 wherever it can hold them, since these numbers are most of a run's memory."""
    return numbers.int() if len(keys) < torch.iinfo(torch.int32).max else numbers


def _number(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Each key's number among the distinct keys, and the place of one key for each number."""
    distinct, numbers = keys.unique(return_inverse=True)
    return numbers, torch.empty_like(distinct).scatter_(0, numbers, torch.arange(len(keys)))
