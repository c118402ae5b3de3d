"""From a corpus to batches of the count table's numbers, so that EM looks each N-gram up once."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import TypeVar

import torch
from torch import Tensor

from depngram_torch.chart.planned.executor import batch_capacity
from depngram_torch.chart.planned.plan import Grammar
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.batch_store import BatchStore
from depngram_torch.corpus.batches import B, Batch, bucket, map_batches
from depngram_torch.counts.keys import distinct, union
from depngram_torch.counts.table import CountTable
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.factors import Factors
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.indexing import take

FactorsOf = Callable[[IndexedBatch], Factors]
Indexed = TypeVar("Indexed", bound=Batch)

GPU_FILL = 1 / 2


def make_batches(
    corpus: Corpus,
    rows: Tensor,
    grammar: Callable[[int], Grammar],
    device: torch.device,
    cpu_fill: float = 0,
    cpu_scale: int = 1,
) -> list[IndexedBatch]:
    """Batches of tokens, sized by their charts. A GPU's time goes on launches, so it fills them."""

    def capacity(length: int) -> int:
        return batch_capacity(grammar(length).term_estimate(), device, cpu_scale)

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
    """Add the contexts and events of all ranks' batches to `table`, up to `depth`.

    A batch that has `unpruned` masks adds only what they mark.
    """

    def event_keys(batch: IndexedBatch) -> Tensor:
        factors = factors_of(batch)
        at, contexts = factors.depths[table.depth], factors.contexts(table, batch.tokens)[-1]
        known = take(contexts < len(table.contexts[-1]), at.context)
        wanted = (batch.unpruned or factors.used(table.depth, batch.lengths))[1]
        return at.event_keys(table, contexts, batch.tokens).masked_fill_(~(wanted & known), -1)

    while len(table.events) <= depth:
        if table.events:
            add_contexts(table, batches, factors_of, runtime)
        table.events.append(_collect_keys(event_keys, batches, runtime))


def add_contexts(
    table: CountTable, batches: Sequence[IndexedBatch], factors_of: FactorsOf, runtime: Runtime
) -> None:
    """Add one more depth's contexts to `table`, without its events."""

    def context_keys(batch: IndexedBatch) -> Tensor:
        factors, depth = factors_of(batch), table.depth + 1
        shorter = factors.contexts(table, batch.tokens)[-1]
        wanted = (
            batch.unpruned[0] if batch.unpruned else factors.used_contexts(depth, batch.lengths)
        )
        keys = factors.depths[depth].context_keys(table, shorter, batch.tokens)
        return keys.masked_fill_(~wanted, -1)

    table.contexts.append(_collect_keys(context_keys, batches, runtime))


def _collect_keys(
    keys_of: Callable[[IndexedBatch], Tensor], batches: Sequence[IndexedBatch], runtime: Runtime
) -> Tensor:
    """The sorted set of the keys in all ranks' batches, without the padding's -1."""
    device, ranks = runtime.device, runtime.ranks
    keys = union(map_batches(lambda b: distinct(keys_of(b)).clone(), batches, device), device)
    keys = keys[keys >= 0]
    return keys if ranks.size == 1 else union(ranks.gather(keys), device)


def indexed(
    index: Callable[[B], Indexed], batches: Sequence[B], runtime: Runtime, in_files: bool = False
) -> list[Indexed]:
    """Apply `index` to each batch, and keep the results in a `BatchStore`."""
    with closing(BatchStore(runtime.device, in_files)) as store:
        return [store.keep(batch) for batch in map_batches(index, batches, runtime.device)]
