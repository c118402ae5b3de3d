"""Growing the count table from a corpus, so that EM looks each N-gram up only once."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from depngram_torch.counts.keys import distinct, take, union
from depngram_torch.counts.table import CountTable
from depngram_torch.models.dependency.shapes import Shape
from depngram_torch.runtime.context import Runtime
from depngram_torch.text.batches import Batch, map_batches, stored_on

ShapeOf = Callable[[int], Shape]


def share_of(rows: Tensor, runtime: Runtime) -> Tensor:
    """The sentences that this rank works on."""
    return rows[runtime.ranks.rank :: runtime.ranks.size]


def deepen(
    table: CountTable, batches: Sequence[Batch], shape_of: ShapeOf, runtime: Runtime
) -> None:
    """Add the next depth, from all ranks' batches.

    A batch may narrow what is added with masks `wanted_contexts<depth>`, `wanted_events<depth>`,
    which are then taken out of it.
    """
    depth = len(table.events)

    def wanted(batch: Batch) -> tuple[Tensor, Tensor]:
        if f"wanted_events{depth}" in batch.columns:
            return batch[f"wanted_contexts{depth}"], batch[f"wanted_events{depth}"]
        return shape_of(batch.length).used(depth, batch.lengths)

    def context_keys(batch: Batch) -> Tensor:
        layout, tokens = shape_of(batch.length).layout, batch["tokens"]
        keys = layout.layers[depth].context_keys(table, layout.contexts(table, tokens)[-1], tokens)
        return distinct(keys[wanted(batch)[0]])

    def event_keys(batch: Batch) -> Tensor:
        layout, tokens = shape_of(batch.length).layout, batch["tokens"]
        layer, contexts = layout.layers[depth], layout.contexts(table, tokens)[depth]
        known = take(contexts < len(table.contexts[depth]), layer.context)
        return distinct(layer.event_keys(table, contexts, tokens)[wanted(batch)[1] & known])

    def gathered(keys_of: Callable[[Batch], Tensor]) -> Tensor:
        own = union(map_batches(keys_of, batches, runtime.device), runtime.device)
        return own if runtime.ranks.size == 1 else union(runtime.ranks.gather(own), runtime.device)

    if depth > 0:
        table.contexts.append(gathered(context_keys))
    table.events.append(gathered(event_keys))
    for batch in batches:
        for kind in ("contexts", "events"):
            batch.columns.pop(f"wanted_{kind}{depth}", None)


def bare_table(vocabulary_size: int, device: torch.device) -> CountTable:
    """A table with no depth yet. An ancestor's symbol is a word and a side."""
    return CountTable(2 * vocabulary_size, [torch.zeros(1, dtype=torch.long, device=device)], [])


def indexed(
    index: Callable[[Batch], Batch], batches: Sequence[Batch], device: torch.device
) -> Iterator[Batch]:
    """`index` of each batch, kept where there is room for it."""
    return (stored_on(batch, device) for batch in map_batches(index, batches, device))


def looked_up(
    table: CountTable, batches: Sequence[Batch], shape_of: ShapeOf, device: torch.device
) -> list[Batch]:
    """The batches with the table's numbers at every depth."""

    def look_up(batch: Batch) -> Batch:
        return shape_of(batch.length).layout.look_up(table, batch)

    return list(indexed(look_up, batches, device))
