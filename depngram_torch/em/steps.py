"""EM at one order: the E-step and M-step of Ding & Yamamoto's section 4.3."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from depngram_torch.chart.forest import Links
from depngram_torch.chart.planned.executor import plain_log
from depngram_torch.corpus.batches import NONE, map_batches
from depngram_torch.counts.keys import zero_counts
from depngram_torch.counts.sharded import Shard
from depngram_torch.em.given import expected_counts
from depngram_torch.em.ngram_index import EmBatch
from depngram_torch.em.starts import Start
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.indexing import add_at, take, total_by

NORMALISED_AT_ONCE = 1 << 16  # N-grams; keeps the M-step's temporaries in cache


class Em:
    """Counts and probabilities are vectors with an entry for each N-gram, and a last for padding.

    Under torchrun, a rank has its own sentences' `batches`, and its `shard` of those vectors.
    """

    def __init__(
        self,
        batches: list[EmBatch],
        shard: Shard,
        factors: Callable[[EmBatch], Links],
        runtime: Runtime,
    ) -> None:
        self.batches, self.shard, self.factors, self.runtime = batches, shard, factors, runtime
        self.parts = _split_between_histories(shard)

    def start_counts(self, start: Start | None = None) -> Tensor:
        """The expected counts under `start`.

        The paper's own start counts 1 for each tuple of positions that some tree has.
        """
        dtype = self.runtime.dtype

        def of_batch(batch: EmBatch) -> tuple[Tensor, Tensor]:
            factors, ones = self.factors(batch), torch.ones_like(batch.places, dtype=dtype)
            if start:
                return expected_counts(factors, start.scores(factors, batch).to(dtype), batch)
            if batch.given is NONE:
                return ones[:0], ones
            return ones[:0], ones * (expected_counts(factors, 0 * ones, batch)[1] > 0)

        return self.shard.push(self._sum_counts(of_batch)[1])

    def e_step(self, probs: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the corpus's log-likelihood, and each N-gram's expected count.

        The count of d in a sentence is β α / P(S), expression (30). That equals the gradient of
        ln P(S) by ln p(d), so autograd takes the place of the outside pass, (26) and (27).
        """
        probs = self.shard.pull(probs)

        def of_batch(batch: EmBatch) -> tuple[Tensor, Tensor]:
            log_probs = take(plain_log(take(probs, batch.ngrams)), batch.places)
            return expected_counts(self.factors(batch), log_probs, batch)

        log_likelihood, counts = self._sum_counts(of_batch)
        probs = probs.new_empty(0)  # frees them
        return self.runtime.ranks.sum_(log_likelihood), self.shard.push(counts)

    def m_step(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """p(word | history) = count / the history's total, as expression (1) requires.

        Returns the probabilities, which overwrite `counts`, and 1 for each history that was seen.
        """
        shard = self.shard
        seen = counts.new_zeros(len(shard.contexts))
        for ngrams, numbers in self.parts:
            histories = (shard.keys[ngrams] // shard.base).sub_(numbers.start)
            totals = total_by(histories, counts[ngrams].double(), len(numbers)).to(counts.dtype)
            seen[numbers.start - shard.contexts.start :][: len(numbers)] = totals > 0
            counts[ngrams] /= take(totals.masked_fill_(totals == 0, 1), histories)
        counts[len(shard.keys) :] = 0
        return counts, seen

    def _sum_counts(
        self, find: Callable[[EmBatch], tuple[Tensor, Tensor]]
    ) -> tuple[Tensor, Tensor]:
        """Adds up what `find` gives for each batch: ln P(S), and [factors, batch] counts."""
        counts = zero_counts((self.shard.read,), self.runtime.device, self.runtime.dtype)
        log_likelihood = counts.new_zeros((), dtype=torch.float64)

        def of_batch(batch: EmBatch) -> tuple[Tensor, Tensor, Tensor]:
            totals, used = find(batch)
            by_ngram = total_by(batch.places.flatten(), used.flatten(), len(batch.ngrams))
            return totals.double().sum(), batch.ngrams, by_ngram

        for total, ngrams, by_ngram in map_batches(of_batch, self.batches, self.runtime.device):
            log_likelihood += total
            add_at(counts, ngrams, by_ngram)
        return log_likelihood, counts


def _split_between_histories(shard: Shard) -> list[tuple[slice, range]]:
    """The shard in parts that split no history: their N-grams, and their histories' numbers."""
    size = NORMALISED_AT_ONCE if shard.keys.is_cpu else NORMALISED_AT_ONCE << 8
    firsts = (shard.keys[::size] // shard.base).unique_consecutive()
    starts = torch.searchsorted(shard.keys, firsts * shard.base).tolist()
    ngrams = pairwise([*starts, len(shard.keys)])
    histories = pairwise([*firsts.tolist(), shard.contexts.stop])
    return [(slice(*own), range(*numbers)) for own, numbers in zip(ngrams, histories, strict=True)]
