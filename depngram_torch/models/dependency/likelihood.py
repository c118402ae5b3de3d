"""Plain EM at one order: expected counts, normalised by history."""

from collections.abc import Callable

import torch
from torch import Tensor

from depngram_torch.chart.executor import expectations
from depngram_torch.chart.projective import Projective
from depngram_torch.counts.keys import add_at, find, take, with_missing, zero_counts
from depngram_torch.counts.table import CountTable
from depngram_torch.models.dependency.batching import batches_of
from depngram_torch.models.dependency.indexing import Indexer, indexed
from depngram_torch.models.dependency.layout import narrowed
from depngram_torch.models.dependency.shapes import Chains, chains_for
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.batches import Batch, map_batches
from depngram_torch.text.corpus import Corpus

NORMALISED_AT_ONCE = 1 << 17  # events; keeps the M-step's temporaries in cache


class PlainEm:
    """Adds its order's depth to `table`. Probabilities are one for each event there, then a 0."""

    def __init__(
        self,
        table: CountTable,
        corpus: Corpus,
        grammar: Callable[[int], Projective],
        runtime: Runtime,
    ) -> None:
        self.table, self.grammar, self.runtime = table, grammar, runtime
        batches = batches_of(corpus, runtime.ranks.share(len(corpus)), grammar, runtime.device)
        self.indexer = Indexer(table, self.shape, runtime)
        self.indexer.grow(batches, grammar(1).order)
        self.batches = indexed(self._index, batches, runtime)
        self.contexts = narrowed(table.event_contexts(-1), table.contexts[-1])

    def shape(self, length: int) -> Chains:
        return chains_for(self.grammar(length), self.runtime.device)

    def slot_counts(self) -> Tensor:
        """1 for each tuple of positions that some allowed tree has."""
        counts = self._zeros()
        for batch in self.batches:
            events = batch["events"].flatten().to(counts.device)
            add_at(counts, events, counts.new_ones(()).expand(len(events)))
        return self._over_ranks(counts)

    def expect(self, probs: Tensor) -> tuple[Tensor, Tensor]:
        """The corpus's log-likelihood, and each event's expected count."""
        log_probs, counts = probs.log(), self._zeros()
        log_likelihood = counts.new_zeros(())

        def of_batch(batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
            plan, events = self.shape(batch.length).plan, batch["events"]
            totals, used = expectations(plan, take(log_probs, events), batch.lengths)
            return totals.double().sum(), events.flatten(), used.flatten().double()

        for total, events, used in map_batches(of_batch, self.batches, self.runtime.device):
            log_likelihood += total
            add_at(counts, events, used)
        return self.runtime.ranks.sum_(log_likelihood), self._over_ranks(counts)

    def maximise(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The probabilities; and for each context 1 if it has any count, and then a 0."""
        size = NORMALISED_AT_ONCE if counts.is_cpu else NORMALISED_AT_ONCE << 8
        probs = torch.zeros_like(counts, dtype=self.runtime.dtype)
        split = (values.split(size) for values in (self.contexts, counts[:-1], probs[:-1]))
        parts = list(zip(*split, strict=True))
        totals = counts.new_zeros(len(self.table.contexts[-1]), dtype=torch.float64)
        for contexts, own, _ in parts:
            add_at(totals, contexts, own.double())
        seen = totals > 0
        totals.masked_fill_(~seen, 1)
        for contexts, own, out in parts:
            out.copy_(own / take(totals, contexts))
        return probs, with_missing(seen.to(probs.dtype), 0)

    def _zeros(self) -> Tensor:
        return zero_counts((len(self.table.events[-1]) + 1,), self.runtime.device)

    def _over_ranks(self, counts: Tensor) -> Tensor:
        """Adding a few ranks' totals needs no float64, which would double the traffic."""
        ranks = self.runtime.ranks
        return counts if ranks.size == 1 else ranks.sum_(counts.to(self.runtime.dtype))

    def _index(self, batch: Batch) -> Batch:
        shape, tokens, keys = self.shape(batch.length), batch["tokens"], self.table.events[-1]
        contexts = shape.layout.contexts(self.table, tokens)[-1]
        events = find(keys, shape.layout.top.event_keys(self.table, contexts, tokens))
        events.masked_fill_(~shape.used(self.table.depth, batch.lengths)[1], len(keys))
        return batch.having({"events": narrowed(events, keys)})
