"""The index that plain EM reads: for each batch, its distinct N-grams, and each factor's place
among them. Sums over a batch then stay in the cache, and meet the large table once an N-gram."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from depngram_torch.chart.planned.projective import Projective
from depngram_torch.corpus.batches import NONE
from depngram_torch.counts.keys import (
    concatenate_,
    distinct,
    find,
    number_keys,
    sort_keys,
    with_missing,
)
from depngram_torch.counts.sharded import Shard, ShardedTable
from depngram_torch.counts.table import CountTable
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.factors import Factors, ngram_factors
from depngram_torch.em.indexing import FactorsOf, add_contexts, indexed
from depngram_torch.runtime import memory
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.indexing import take
from depngram_torch.runtime.ranks import Ranks
from depngram_torch.runtime.threads import side_by_side

MERGED_AT_ONCE, MOST_RANGES = 1 << 20, 64  # keys; ranges of keys that are merged one by one
RESIDENT_FACTORS = 10**8  # the index of more, on all ranks together, goes to files from the start


@dataclass(frozen=True)
class EmBatch(IndexedBatch):
    ngrams: Tensor = NONE  # [distinct]: their numbers in the table
    places: Tensor = NONE  # [factors, batch]: in `ngrams`

    not_by_sentence = ("ngrams",)


def ngram_keys(table: CountTable, factors: Factors, batch: IndexedBatch) -> Tensor:
    """[factors, batch]: each factor's key at the table's last depth, and -1 in the padding."""
    keys = factors.top.event_keys(table, factors.contexts(table, batch.tokens)[-1], batch.tokens)
    return keys.masked_fill_(~factors.used(table.depth, batch.lengths)[1], -1)


def index_shard(
    table: ShardedTable,
    batches: Sequence[IndexedBatch],
    grammar: Callable[[int], Projective],
    runtime: Runtime,
) -> tuple[list[EmBatch], Shard, FactorsOf]:
    """Add the grammar's order to `table`, from each rank's own batches. Returns what `Em` needs."""

    def factors(batch: IndexedBatch) -> Factors:
        return ngram_factors(grammar(batch.length), runtime.device)

    def keys_of(batch: IndexedBatch) -> Tensor:
        return ngram_keys(local, factors(batch), batch)

    local, alone = table.local_table(), replace(runtime, ranks=Ranks())
    while local.depth < grammar(1).order:
        add_contexts(local, batches, factors, alone)
    count = sum(len(batch.rows) * grammar(batch.length).factor_estimate() for batch in batches)
    in_files = count * runtime.ranks.size > RESIDENT_FACTORS
    keys, indexed_batches = index_ngrams(batches, keys_of, alone, in_files=in_files)
    local.events.append(keys)
    del keys  # `add_depth` frees them as soon as it can
    return indexed_batches, table.add_depth(local), factors


def index_ngrams(
    batches: Sequence[IndexedBatch],
    keys_of: Callable[[IndexedBatch], Tensor],
    runtime: Runtime,
    of_all_ranks: bool = False,
    in_files: bool = False,
) -> tuple[Tensor, list[EmBatch]]:
    """The sorted keys of the N-grams in these batches, and the batches with their numbers."""

    def with_keys(batch: IndexedBatch) -> EmBatch:
        keys = keys_of(batch)
        ngrams, places = number_keys(keys.flatten())
        return batch.extended(EmBatch, ngrams=ngrams.clone(), places=places.int().view_as(keys))

    def among_all(batch: EmBatch) -> EmBatch:
        return replace(batch, ngrams=take(numbers, batch.ngrams))

    keyed = indexed(with_keys, batches, runtime, in_files)
    keys = _number_ngrams_(keyed, runtime.device)
    if of_all_ranks and runtime.ranks.size > 1:
        own, keys = keys, distinct(torch.cat(runtime.ranks.gather(keys)))
        numbers = with_missing(find(keys, own), len(keys))
        keyed = indexed(among_all, keyed, runtime, in_files)
    memory.trim()
    return keys, keyed


def _number_ngrams_(batches: list[EmBatch], device: torch.device) -> Tensor:
    """Return the sorted union of the batches' keys, and replace each key by its index in that.

    It works on a range of keys at a time, so that it holds little but the result.
    """
    total = sum(len(batch.ngrams) for batch in batches)
    count = min(1 + total // MERGED_AT_ONCE, MOST_RANGES)

    def ngrams() -> Iterator[Tensor]:
        for batch in batches:
            yield batch.ngrams
            if batch.release:
                batch.release()

    def copied(parts: Iterable[Tensor]) -> Tensor:
        return torch.cat([zero[:0], *(part.to(device, copy=True) for part in parts)])

    zero, step = torch.zeros(1, dtype=torch.long, device=device), max(1, total // (256 * count))
    sample = copied(keys[n * 7919 % step :: step] for n, keys in enumerate(ngrams()))
    sample = sort_keys(torch.cat([zero, sample])).clamp_(min=0)  # no range has the padding's -1
    starts = sample[torch.arange(count, device=device) * len(sample) // count]
    cuts = [
        [*torch.searchsorted(keys, starts.to(keys.device)).tolist(), len(keys)] for keys in ngrams()
    ]

    def parts(at: int) -> Iterator[Tensor]:
        return (keys[own[at] : own[at + 1]] for keys, own in zip(ngrams(), cuts, strict=True))

    def numbered(at: int) -> tuple[Tensor, Tensor]:
        # Counted from the range's start, keys leave `number_keys` the bits that it needs.
        keys, places = number_keys(copied(parts(at)).sub_(starts[at]))
        return keys + starts[at], places

    found, size = [], 0
    for at, (keys, places) in enumerate(side_by_side(numbered, range(count), device)):
        numbers = places.add_(size).split([own[at + 1] - own[at] for own in cuts]) if cuts else ()
        for part, own in zip(parts(at), numbers, strict=True):
            part.copy_(own)
        found.append(keys)
        size += len(keys)
    for keys, own in zip(ngrams(), cuts, strict=True):
        keys[: own[0]] = size
    return concatenate_(found)
