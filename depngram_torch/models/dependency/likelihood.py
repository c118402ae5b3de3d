"""Plain EM at one order: expected counts, normalised by history."""

from collections.abc import Callable

import torch
from torch import Tensor

from depngram_torch.chart.executor import expectations
from depngram_torch.chart.projective import Projective
from depngram_torch.counts.keys import find, take, total_by, with_missing
from depngram_torch.counts.table import CountTable
from depngram_torch.models.dependency.charted import batches_of
from depngram_torch.models.dependency.indexing import deepen, indexed, share_of
from depngram_torch.models.dependency.layout import narrowed
from depngram_torch.models.dependency.shapes import Chains, chains_for
from depngram_torch.runtime.context import Runtime
from depngram_torch.text.batches import Batch, map_batches
from depngram_torch.text.corpus import Corpus

NORMALISED_AT_ONCE = 1 << 24  # events; bounds the M-step's temporaries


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
        rows = share_of(torch.arange(len(corpus)), runtime)
        batches = batches_of(corpus, rows, grammar, runtime.device)
        while len(table.events) <= grammar(1).order:
            deepen(table, batches, self.shape, runtime)
        self.batches = list(indexed(self._index, batches, runtime.device))

    def shape(self, length: int) -> Chains:
        return chains_for(self.grammar(length), self.runtime.device)

    def slot_counts(self) -> Tensor:
        """1 for each tuple of positions that some allowed tree has."""
        counts = self._zeros()
        for batch in self.batches:
            events = batch["events"].flatten().to(counts.device)
            counts.index_add_(0, events, counts.new_ones(len(events)))
        return self.runtime.ranks.sum_(counts)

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
            counts.index_add_(0, events, used)
        return self.runtime.ranks.sum_(log_likelihood), self.runtime.ranks.sum_(counts)

    def maximise(self, counts: Tensor) -> Tensor:
        parts = list(
            zip(
                self.table.events[-1].split(NORMALISED_AT_ONCE),
                counts[:-1].split(NORMALISED_AT_ONCE),
                strict=True,
            )
        )
        totals = counts.new_zeros(len(self.table.contexts[-1]))
        for keys, part in parts:
            totals.index_add_(0, keys // self.table.base, part)
        totals.masked_fill_(totals == 0, 1)
        for keys, part in parts:
            part /= take(totals, keys // self.table.base)
        counts[-1] = 0
        return counts.to(self.runtime.dtype)

    def seen_contexts(self, probs: Tensor) -> Tensor:
        """1 for each context that has any count left, and else 0."""
        contexts = self.table.event_contexts(-1)
        mass = total_by(contexts, probs[:-1], len(self.table.contexts[-1]))
        return with_missing((mass > 0).to(probs.dtype), 0)

    def _zeros(self) -> Tensor:
        return self.table.events[-1].new_zeros(len(self.table.events[-1]) + 1, dtype=torch.float64)

    def _index(self, batch: Batch) -> Batch:
        shape, tokens, keys = self.shape(batch.length), batch["tokens"], self.table.events[-1]
        contexts = shape.layout.contexts(self.table, tokens)[-1]
        events = find(keys, shape.layout.top.event_keys(self.table, contexts, tokens))
        events.masked_fill_(~shape.used(self.table.depth, batch.lengths)[1], len(keys))
        return batch.having({"events": narrowed(events, keys)})
