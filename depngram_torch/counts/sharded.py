"""A count table of which each rank holds a shard, after Wolfe, Haghighi & Klein (2008).

A shard is a range of the sorted keys. So the shards end to end are the ordinary table, whatever
their number, and a context's events have one owner, who makes their M-step alone.

A rank also reads the events of its own sentences, which it numbers in a local table. It learns
once where each of them lives. After that it keeps their values, and not their keys.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from depngram_torch.counts.keys import concatenate_, find, number_keys, sort_keys
from depngram_torch.counts.table import CountTable
from depngram_torch.runtime import memory, slices
from depngram_torch.runtime.indexing import add_at, take
from depngram_torch.runtime.ranks import Ranks

SAMPLES_A_RANGE = 64  # keys, from which the ranks choose ranges of about one size


@dataclass
class Shard:
    """The events of one depth that this rank estimates: here all of them, as every rank does.

    A vector of values ends with the entry for what is absent, wherever its last slice is.
    """

    keys: Tensor
    contexts: range  # the numbers of their contexts, and last that of an absent one
    base: int
    ranks: Ranks

    @staticmethod
    def whole(table: CountTable, ranks: Ranks) -> "Shard":
        """The last depth of a table that every rank has."""
        return Shard(table.events[-1], range(len(table.contexts[-1]) + 1), table.base, ranks)

    @property
    def size(self) -> int:
        """How many values this rank owns."""
        return len(self.keys) + 1

    @property
    def read(self) -> int:
        """How many values this rank reads."""
        return self.size

    def pull(self, values: Tensor) -> Tensor:
        """Fetch from their owners the values that this rank reads."""
        return values

    def push(self, counts: Tensor) -> Tensor:
        """Send counts to their owners, and return this rank's totals. May overwrite `counts`."""
        return self.ranks.sum_(counts)


@dataclass
class _Round:
    """One `all_to_all`, in which each reader meets one range of each owner's keys."""

    read: list[slice]  # for each owner, its part of what this rank reads
    # For each reader, the steps from each place that it reads in this rank's shard to the next.
    # They mostly fit in half the bytes of a place.
    steps: list[Tensor]
    first: int  # the place from which they start

    @staticmethod
    def of(read: list[slice], places: Tensor, sizes: list[int], first: int) -> "_Round":
        """`places` count from `first`. Each reader has its entry in `sizes` of them, in order."""
        steps = [own.diff(prepend=own.new_zeros(1)) for own in places.split(sizes)]
        small = [own.short() if bool((own < 1 << 15).all()) else own.int() for own in steps]
        return _Round(read, small, first)

    @property
    def places(self) -> Tensor:
        """The indices into this rank's shard that the readers read, reader by reader."""
        return torch.cat([own.cumsum(0, dtype=torch.long) for own in self.steps]).add_(self.first)

    @property
    def sizes(self) -> list[int]:
        return list(map(len, self.steps))

    @property
    def read_sizes(self) -> list[int]:
        return [part.stop - part.start for part in self.read]


@dataclass
class _RangeShard(Shard):
    """One rank's range of the keys. It trims the heap before it allocates its large vectors."""

    rounds: list[_Round]

    @property
    def size(self) -> int:
        return len(self.keys) + self.ranks.is_last

    @property
    def read(self) -> int:
        return self.rounds[-1].read[-1].stop + 1

    def pull(self, values: Tensor) -> Tensor:
        memory.trim()
        values, pulled = slices.reslice(values, self.size, self.ranks), values.new_zeros(self.read)
        for turn in self.rounds:
            got = self.ranks.all_to_all(take(values, turn.places), turn.sizes, turn.read_sizes)
            for part, piece in zip(turn.read, got.split(turn.read_sizes), strict=True):
                pulled[part] = piece
        memory.trim()  # the counts come next
        return pulled

    def push(self, counts: Tensor) -> Tensor:
        memory.trim()
        totals = counts.new_zeros(self.size)
        for turn in self.rounds:
            sent = torch.cat([counts[part] for part in turn.read])
            add_at(totals, turn.places, self.ranks.all_to_all(sent, turn.read_sizes, turn.sizes))
        return totals


@dataclass
class ShardedTable:
    """Every method is a collective. With one rank, `own` is the whole table."""

    own: CountTable  # this rank's slice of each tensor; its keys hold the whole table's numbers
    ranks: Ranks

    def local_table(self) -> CountTable:
        """A table for this rank to fill with its own sentences' contexts, for `add_depth`."""
        root = self.own.contexts[0].new_zeros(1)
        return CountTable(
            self.own.base, self.own.contexts[:] if self.ranks.size == 1 else [root], []
        )

    def add_depth(self, local: CountTable) -> Shard:
        """Add the last contexts and events of every rank's `local` table, which is used up.

        The shard's `pull` gives values in the order of those local events.
        """
        own, ranks, base = self.own, self.ranks, self.own.base
        if ranks.size == 1:
            own.contexts.append(local.contexts[-1])
            own.events.append(local.events[-1])
            return Shard.whole(own, ranks)
        shorter = self._context_numbers(local, own.depth)[-1]
        contexts, _ = self._deal(_renumber_(local.contexts.pop(), shorter, base), 1)
        bounds = slices.bounds_of(len(contexts.keys), ranks)
        first, device = bounds[ranks.rank], shorter.device
        numbers = contexts.pull(torch.arange(first, first + contexts.size, device=device))
        events, (low, high) = self._deal(_renumber_(local.events.pop(), numbers, base), base)
        events.contexts = range(low // base, bounds[-1] + 1 if ranks.is_last else high // base)
        own.contexts.append(contexts.keys)
        own.events.append(events.keys)
        return events

    def numbers(self, local: CountTable) -> tuple[list[Tensor], list[Tensor]]:
        """For each depth, this table's numbers for the events, and for the contexts, of `local`."""
        contexts = self._context_numbers(local, local.depth)
        events = [
            self._find(own, _renumber_(keys.clone(), numbers, local.base))
            for own, keys, numbers in zip(self.own.events, local.events, contexts, strict=True)
        ]
        return events, contexts

    def take(self, own: Tensor, numbers: Tensor) -> Tensor:
        """`values[numbers]`, of which `own` is this rank's slice."""
        bounds = slices.bounds_of(len(own), self.ranks)
        first, lasts = bounds[self.ranks.rank], [bound - 1 for bound in bounds[1:]]
        return self._ask(numbers, lasts, lambda asked: take(own, asked - first))

    def _context_numbers(self, local: CountTable, depth: int) -> list[Tensor]:
        numbers = [local.contexts[0]]
        for own, keys in zip(self.own.contexts[1:], local.contexts[1 : depth + 1], strict=True):
            numbers.append(self._find(own, _renumber_(keys.clone(), numbers[-1], local.base)))
        return numbers

    def _find(self, own: Tensor, queries: Tensor) -> Tensor:
        """`keys.find`, where `own` is this rank's slice of the keys."""
        ranks, bounds = self.ranks, slices.bounds_of(len(own), self.ranks)
        lasts = list(accumulate(ranks.gather_numbers(int(own[-1]) if len(own) else -1), max))

        def answer(asked: Tensor) -> Tensor:
            places = find(own, asked)
            return torch.where(places < len(own), places + bounds[ranks.rank], bounds[-1])

        return self._ask(queries, lasts, answer)

    def _ask(self, queries: Tensor, lasts: list[int], answer: Callable[[Tensor], Tensor]) -> Tensor:
        """Each query's `answer`, from the first rank whose entry in `lasts` is not below it."""
        ranks, answers = self.ranks, []
        if ranks.size == 1:
            return answer(queries)
        turns = 1 + sum(ranks.gather_numbers(len(queries))) // slices.PIECE
        for some in queries.tensor_split(turns):
            ordered, places = number_keys(some)
            cuts = torch.searchsorted(ordered, ordered.new_tensor(lasts[:-1]), right=True).tolist()
            sent = [end - start for start, end in pairwise([0, *cuts, len(ordered)])]
            received = ranks.swap_numbers(sent)
            asked = ranks.all_to_all(ordered, sent, received)
            answers.append(take(ranks.all_to_all(answer(asked), received, sent), places))
        return torch.cat(answers)

    def _deal(self, keys: Tensor, unit: int) -> tuple[_RangeShard, list[int]]:
        """Deal out the union of the ranks' sorted `keys`, in ranges that start at a multiple of
        `unit`. Returns this rank's shard, and the keys at which its range starts and ends."""
        ranks = self.ranks
        total = sum(ranks.gather_numbers(len(keys)))
        turns = 1 + total // (ranks.size * slices.PIECE)
        ranges = turns * ranks.size
        step = max(1, total // (ranges * ranks.size * SAMPLES_A_RANGE))
        sample = sort_keys(torch.cat([keys.new_zeros(1), *ranks.gather(keys[::step].contiguous())]))
        starts = sample[torch.arange(ranges, device=keys.device) * len(sample) // ranges]
        starts -= starts % unit
        cuts = [*torch.searchsorted(keys, starts).tolist(), len(keys)]
        parts = [slice(*ends) for ends in pairwise(cuts)]

        rounds, owned, count = [], [], 0
        for read in (parts[turn::turns] for turn in range(turns)):
            sent = [part.stop - part.start for part in read]
            sizes = ranks.swap_numbers(sent)
            received = ranks.all_to_all(torch.cat([keys[part] for part in read]), sent, sizes)
            distinct, places = number_keys(received)
            rounds.append(_Round.of(read, places, sizes, count))
            owned.append(distinct.clone())  # `distinct` keeps the room of all that was received
            count += len(distinct)
        del keys
        shard = _RangeShard(concatenate_(owned), range(0), self.own.base, ranks, rounds)
        memory.trim()
        return shard, [*starts[::turns].tolist(), 0][ranks.rank : ranks.rank + 2]


def _renumber_(keys: Tensor, numbers: Tensor, base: int) -> Tensor:
    """In place: give each key's context its entry in `numbers`. Sorted numbers keep the order."""
    for piece in keys.split(slices.PIECE):
        contexts = piece // base
        piece.add_(take(numbers, contexts).sub_(contexts), alpha=base)
    return keys
