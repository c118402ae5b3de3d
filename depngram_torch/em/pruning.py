"""A count table that has only the events that are expected often enough.

Most (head, word) pairs of a corpus stand far apart, once. Leaving them out makes the table follow
the model and not the text. Their occurrences still count, at the depth below.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from depngram_torch.corpus.batches import map_batches
from depngram_torch.counts.keys import sort_keys, union
from depngram_torch.counts.table import CountTable
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.indexing import FactorsOf
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.indexing import take, total_by

# A key and its count share one integer, with the count in the low bits, in 1/200ths of the
# threshold. Whole numbers add up alike in any order, so all ranks and devices choose alike. An
# occurrence of less than one part is not counted.
BITS, UNITS = 8, 200
WORDS_A_PASS = 6_000_000  # a larger corpus has its keys added up in several parts

# For a batch: [top events, batch] posteriors of words, and [top contexts, batch] ones of stops.
Expected = Callable[[IndexedBatch], tuple[Tensor, Tensor]]


def grow_frequent(
    table: CountTable,
    batches: Sequence[IndexedBatch],
    factors_of: FactorsOf,
    expected: Expected,
    threshold: float,
    runtime: Runtime,
) -> None:
    """Add the next depth's contexts and events that are expected about `threshold` times."""
    depth, device, ranks = len(table.events), runtime.device, runtime.ranks

    def posteriors(batch: IndexedBatch) -> tuple[Tensor, Tensor]:
        """The posteriors of this depth's events, and of its contexts."""
        depths, (words, stops) = factors_of(batch).depths, expected(batch)
        for above, below in zip(depths[:depth:-1], depths[-2::-1], strict=False):
            words = total_by(above.shorter_event, words, len(below.context))
            stops = total_by(above.shorter_context, stops, len(below.shorter_context))
        return words, stops.index_add(0, depths[depth].context, words)

    def contexts(batch: IndexedBatch) -> tuple[Tensor, Tensor]:
        factors = factors_of(batch)
        at, shorter = factors.depths[depth], factors.contexts(table, batch.tokens)[-1]
        known = take(shorter < len(table.contexts[-1]), at.shorter_context)
        return at.context_keys(table, shorter, batch.tokens), posteriors(batch)[1] * known

    def events(batch: IndexedBatch) -> tuple[Tensor, Tensor]:
        factors = factors_of(batch)
        at, found = factors.depths[depth], factors.contexts(table, batch.tokens)[-1]
        known = take(found < len(table.contexts[-1]), at.context)
        return at.event_keys(table, found, batch.tokens), posteriors(batch)[0] * known

    def packed(
        find: Callable[[IndexedBatch], tuple[Tensor, Tensor]],
        part: int,
        parts: int,
        batch: IndexedBatch,
    ) -> Tensor:
        keys, counts = find(batch)
        units = (counts * (UNITS / threshold) + 0.4).clamp_(max=UNITS).long()
        own = (keys << BITS | units)[units > 0]
        return _sum_counts(own if parts == 1 else own[(own >> BITS) % parts == part])

    def frequent(find: Callable[[IndexedBatch], tuple[Tensor, Tensor]], parts: int) -> Tensor:
        kept = []
        for part in range(parts):
            own = map_batches(partial(packed, find, part, parts), batches, device)
            totals = union(own, device, _sum_counts)
            if ranks.size > 1:
                totals = union(ranks.gather(totals), device, _sum_counts)
            kept.append(totals[totals & (1 << BITS) - 1 == UNITS] >> BITS)
        return sort_keys(torch.cat(kept))

    words = torch.tensor(sum(int(batch.lengths.sum()) for batch in batches), device=device)
    table.contexts.append(frequent(contexts, 1))
    table.events.append(frequent(events, 1 + int(ranks.sum_(words)) // WORDS_A_PASS))


def higher_pair_thresholds(threshold: float) -> list[tuple[str, float]]:
    """Higher values of `model.min_pair_count`, for a run that does not fit."""
    return [("min_pair_count", count) for count in (0.2, 0.6, 2, 10) if count > threshold]


def _sum_counts(packed: Tensor) -> Tensor:
    """Sort packed keys and merge equal ones, adding their counts up to at most `UNITS`."""
    packed = sort_keys(packed)
    keys, repeats = (packed >> BITS).unique_consecutive(return_counts=True)
    running = packed.bitwise_and_((1 << BITS) - 1).cumsum_(0)
    running = take(running, repeats.cumsum_(0).sub_(1))
    totals = running.diff(prepend=running.new_zeros(1)).clamp_(max=UNITS)
    return keys.bitwise_left_shift_(BITS).bitwise_or_(totals)
