"""EM at one order: the E-step and M-step of Ding & Yamamoto's section 4.3."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from depngram_torch.chart.planned.projective import Projective
from depngram_torch.counts.keys import add_at, find, narrowed, take, with_missing, zero_counts
from depngram_torch.counts.table import CountTable
from depngram_torch.models.dependency.batch import IndexedBatch
from depngram_torch.models.dependency.factors import Factors, ngram_factors
from depngram_torch.models.dependency.given import expected_counts
from depngram_torch.models.dependency.indexing import grow, indexed
from depngram_torch.models.dependency.starts import Start
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.batches import NONE, map_batches

NORMALISED_AT_ONCE = 1 << 17  # events; keeps the M-step's temporaries in cache


class Em:
    """Adds its order's N-grams to `table`.

    Counts and probabilities are vectors with an entry for each N-gram, and a last for padding.
    """

    def __init__(
        self,
        table: CountTable,
        batches: list[IndexedBatch],
        grammar: Callable[[int], Projective],
        runtime: Runtime,
    ) -> None:
        self.table, self.grammar, self.runtime = table, grammar, runtime
        grow(table, grammar(1).order, batches, self.factors, runtime)
        self.batches = indexed(self._with_ngrams, batches, runtime)
        self.histories = narrowed(table.event_contexts(-1), table.contexts[-1])  # [N-grams]

    def factors(self, batch: IndexedBatch) -> Factors:
        return ngram_factors(self.grammar(batch.length), self.runtime.device)

    def start_counts(self, start: Start | None) -> Tensor:
        """The expected counts under `start`.

        The paper's own start counts 1 for each tuple of positions that some tree has.
        """
        counts, dtype = self._zeros(), self.runtime.dtype

        def of_batch(batch: IndexedBatch) -> tuple[Tensor, Tensor]:
            factors, ngrams = self.factors(batch), batch.events[-1]
            if start:
                used = expected_counts(factors, start.scores(factors, batch).to(dtype), batch)[1]
            elif batch.given is NONE:
                used = torch.ones_like(ngrams)
            else:
                used = expected_counts(factors, torch.zeros_like(ngrams).double(), batch)[1] > 0
            return ngrams.flatten(), used.flatten().double()

        for ngrams, used in map_batches(of_batch, self.batches, counts.device):
            add_at(counts, ngrams, used)
        return self._over_ranks(counts)

    def e_step(self, probs: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the corpus's log-likelihood, and each N-gram's expected count.

        The count of d in a sentence is β α / P(S), expression (30). That equals the gradient of
        ln P(S) by ln p(d), so autograd takes the place of the outside pass, (26) and (27).
        """
        log_probs, counts = probs.log(), self._zeros()
        log_likelihood = counts.new_zeros(())

        def of_batch(batch: IndexedBatch) -> tuple[Tensor, Tensor, Tensor]:
            factors, ngrams = self.factors(batch), batch.events[-1]  # [factors, batch]
            totals, gradient = expected_counts(factors, take(log_probs, ngrams), batch)
            return totals.double().sum(), ngrams.flatten(), gradient.flatten().double()

        for total, ngrams, gradient in map_batches(of_batch, self.batches, self.runtime.device):
            log_likelihood += total
            add_at(counts, ngrams, gradient)
        return self.runtime.ranks.sum_(log_likelihood), self._over_ranks(counts)

    def m_step(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """p(word | history) = count / the history's total, as expression (1) requires.

        Returns the probabilities, and a mask of the histories seen.
        """
        size = NORMALISED_AT_ONCE if counts.is_cpu else NORMALISED_AT_ONCE << 8
        probs = torch.zeros_like(counts, dtype=self.runtime.dtype)
        split = (values.split(size) for values in (self.histories, counts[:-1], probs[:-1]))
        parts = list(zip(*split, strict=True))
        totals = counts.new_zeros(len(self.table.contexts[-1]), dtype=torch.float64)
        for histories, count, _ in parts:
            add_at(totals, histories, count.double())
        seen = totals > 0
        totals.masked_fill_(~seen, 1)
        for histories, count, prob in parts:
            prob.copy_(count / take(totals, histories))
        return probs, with_missing(seen.to(probs.dtype), 0)

    def _zeros(self) -> Tensor:
        return zero_counts((len(self.table.events[-1]) + 1,), self.runtime.device)

    def _over_ranks(self, counts: Tensor) -> Tensor:
        """Adding a few ranks' totals needs no float64, which would double the traffic."""
        ranks = self.runtime.ranks
        return counts if ranks.size == 1 else ranks.sum_(counts.to(self.runtime.dtype))

    def _with_ngrams(self, batch: IndexedBatch) -> IndexedBatch:
        """EM reads only the longest N-grams, so the batch keeps their numbers alone."""
        factors, keys = self.factors(batch), self.table.events[-1]
        contexts = factors.contexts(self.table, batch.tokens)[-1]
        ngrams = find(keys, factors.top.event_keys(self.table, contexts, batch.tokens))
        ngrams.masked_fill_(~factors.used(self.table.depth, batch.lengths)[1], len(keys))
        return replace(batch, tokens=NONE, events=(narrowed(ngrams, keys),))
