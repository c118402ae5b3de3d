"""Growing the count table from a corpus, so that EM looks each N-gram up only once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.counts.keys import distinct, take, union
from depngram_torch.counts.table import CountTable
from depngram_torch.models.dependency.shapes import Shape
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.batches import Batch, map_batches, stored_on

# Masks of a batch's contexts and events at one depth, each [_, batch].
Wanted = Callable[[Batch], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Indexer:
    table: CountTable
    shape_of: Callable[[int], Shape]
    runtime: Runtime

    def grow(self, batches: Sequence[Batch], depth: int) -> None:
        """Add all that the batches use, up to `depth`."""

        def used(batch: Batch) -> tuple[Tensor, Tensor]:
            return self.shape_of(batch.length).used(len(self.table.events), batch.lengths)

        while len(self.table.events) <= depth:
            self.deepen(batches, used)

    def deepen(self, batches: Sequence[Batch], wanted: Wanted) -> None:
        """Add the next depth, from all ranks' batches."""
        table, depth = self.table, len(self.table.events)

        def context_keys(batch: Batch) -> Tensor:
            layout, tokens = self.shape_of(batch.length).layout, batch["tokens"]
            shorter = layout.contexts(table, tokens)[-1]
            keys = layout.layers[depth].context_keys(table, shorter, tokens)
            return distinct(keys[wanted(batch)[0]])

        def event_keys(batch: Batch) -> Tensor:
            layout, tokens = self.shape_of(batch.length).layout, batch["tokens"]
            layer, contexts = layout.layers[depth], layout.contexts(table, tokens)[depth]
            known = take(contexts < len(table.contexts[depth]), layer.context)
            return distinct(layer.event_keys(table, contexts, tokens)[wanted(batch)[1] & known])

        if depth > 0:
            table.contexts.append(self._gathered(context_keys, batches))
        table.events.append(self._gathered(event_keys, batches))

    def looked_up(self, batches: Sequence[Batch]) -> list[Batch]:
        """The batches with the table's numbers at every depth."""

        def look_up(batch: Batch) -> Batch:
            return self.shape_of(batch.length).layout.look_up(self.table, batch)

        return indexed(look_up, batches, self.runtime)

    def _gathered(self, keys_of: Callable[[Batch], Tensor], batches: Sequence[Batch]) -> Tensor:
        device, ranks = self.runtime.device, self.runtime.ranks
        own = union(map_batches(keys_of, batches, device), device)
        return own if ranks.size == 1 else union(ranks.gather(own), device)


def bare_table(vocabulary_size: int, device: torch.device) -> CountTable:
    """A table with no depth yet. An ancestor's symbol is a word and a side."""
    return CountTable(2 * vocabulary_size, [torch.zeros(1, dtype=torch.long, device=device)], [])


def indexed(
    index: Callable[[Batch], Batch], batches: Sequence[Batch], runtime: Runtime
) -> list[Batch]:
    """`index` of each batch, kept where there is room for it."""
    device = runtime.device
    return [stored_on(batch, device) for batch in map_batches(index, batches, device)]
