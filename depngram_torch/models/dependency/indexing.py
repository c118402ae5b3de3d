"""From a corpus to batches of the count table's numbers, so that EM looks each N-gram up once."""

from collections.abc import Callable, Sequence
from contextlib import closing

import torch
from torch import Tensor

from depngram_torch.chart.planned.executor import batch_capacity
from depngram_torch.chart.planned.plan import Grammar
from depngram_torch.counts.keys import distinct, take, union
from depngram_torch.counts.table import CountTable
from depngram_torch.models.dependency.batch import IndexedBatch
from depngram_torch.models.dependency.factors import Factors
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.batch_store import BatchStore
from depngram_torch.text.batches import bucket, map_batches
from depngram_torch.text.corpus import Corpus

FactorsOf = Callable[[IndexedBatch], Factors]

GPU_FILL = 1 / 2


def batches_of(
    corpus: Corpus,
    rows: Tensor,
    grammar: Callable[[int], Grammar],
    device: torch.device,
    cpu_fill: float = 0,
) -> list[IndexedBatch]:
    """Batches of tokens, sized by their charts. A GPU's time goes on launches, so it fills them."""

    def capacity(length: int) -> int:
        return batch_capacity(grammar(length).term_estimate(), device)

    fill = cpu_fill if device.type == "cpu" else GPU_FILL
    return [
        batch.with_tokens(corpus).extended(IndexedBatch)
        for batch in bucket(corpus.lengths, rows, capacity, fill)
    ]


def bare_table(vocabulary_size: int, device: torch.device) -> CountTable:
    """A table with no depth yet. An ancestor in a history is a word and a side."""
    return CountTable(2 * vocabulary_size, [torch.zeros(1, dtype=torch.long, device=device)], [])


def grow(
    table: CountTable,
    depth: int,
    batches: Sequence[IndexedBatch],
    factors_of: FactorsOf,
    runtime: Runtime,
) -> None:
    """Add to `table`, up to `depth`, what the ranks' batches use, or mark as `unpruned`."""

    def wanted(batch: IndexedBatch) -> Sequence[Tensor]:
        return batch.unpruned or factors_of(batch).used(len(table.events), batch.lengths)

    def context_keys(batch: IndexedBatch) -> Tensor:
        factors = factors_of(batch)
        shorter = factors.contexts(table, batch.tokens)[-1]
        keys = factors.depths[len(table.events)].context_keys(table, shorter, batch.tokens)
        return distinct(keys[wanted(batch)[0]])

    def event_keys(batch: IndexedBatch) -> Tensor:
        factors = factors_of(batch)
        at, contexts = factors.depths[table.depth], factors.contexts(table, batch.tokens)[-1]
        known = take(contexts < len(table.contexts[-1]), at.context)
        return distinct(at.event_keys(table, contexts, batch.tokens)[wanted(batch)[1] & known])

    def collected(keys_of: Callable[[IndexedBatch], Tensor]) -> Tensor:
        device, ranks = runtime.device, runtime.ranks
        own = union(map_batches(keys_of, batches, device), device)
        return own if ranks.size == 1 else union(ranks.gather(own), device)

    while len(table.events) <= depth:
        if table.events:
            table.contexts.append(collected(context_keys))
        table.events.append(collected(event_keys))


def looked_up(
    table: CountTable, batches: Sequence[IndexedBatch], factors_of: FactorsOf, runtime: Runtime
) -> list[IndexedBatch]:
    """The batches with the table's numbers at every depth."""
    return indexed(lambda batch: factors_of(batch).look_up(table, batch), batches, runtime)


def indexed(
    index: Callable[[IndexedBatch], IndexedBatch], batches: Sequence[IndexedBatch], runtime: Runtime
) -> list[IndexedBatch]:
    """`index` of each batch, kept where there is room for it."""
    with closing(BatchStore(runtime.device)) as store:
        return [store.keep(batch) for batch in map_batches(index, batches, runtime.device)]
