"""The parts of a memory estimate that the models with a chart share."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from depngram_torch.chart.planned.plan import Grammar
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.batch_store import resident_bytes
from depngram_torch.em.ngram_index import RESIDENT_FACTORS
from depngram_torch.protocol.learner import Learner, MemoryEstimate
from depngram_torch.runtime.threads import worker_count

MERGING_BYTES, WORKER_BYTES = 150 << 20, 100 << 20  # keys that wait; a thread's charts in flight


def host_bytes(learner: Learner[Any], index: int, in_files: bool = False) -> int:
    """One rank's main memory, if the whole training set's indexed batches take `index` bytes."""
    working = MERGING_BYTES + WORKER_BYTES * worker_count(learner.runtime.device)
    return working + resident_bytes(index // learner.runtime.ranks.size, in_files)


def factor_count(lengths: Tensor, grammar: Callable[[int], Grammar]) -> int:
    """About how many factors the charts of sentences with these lengths have."""
    return _sum_by_length(lengths, lambda length: grammar(length).factor_estimate())


def term_count(lengths: Tensor, grammar: Callable[[int], Grammar]) -> int:
    """About how many terms the charts of sentences with these lengths add up."""
    return _sum_by_length(lengths, lambda length: grammar(length).term_estimate())


def _sum_by_length(lengths: Tensor, of_length: Callable[[int], int]) -> int:
    sized = zip(*torch.stack(lengths.unique(return_counts=True)).tolist(), strict=True)
    return sum(count * of_length(length) for length, count in sized)


def distinct_events(learner: Learner[Any], factors: int, order: int, shares: int = 1) -> int:
    """Estimate the distinct N-grams among `factors`, in one of `shares` equal parts of the text.

    The power law is fitted to English.
    """
    repeats = max(1.0, int(learner.lengths.sum()) / shares / 2000) ** (0.28 / (order - 1) ** 1.2)
    return min(int(factors / shares / repeats), (2 * len(learner.data.vocabulary)) ** order)


def sharded_memory(learner: Learner[Any]) -> MemoryEstimate:
    """Estimate one rank's peak memory under plain EM on a sharded table."""
    settings, runtime = learner.settings, learner.runtime
    ranks, width = runtime.ranks.size, runtime.dtype.itemsize
    factors = factor_count(learner.lengths, settings.grammar)
    owned = distinct_events(learner, factors, settings.order) // ranks
    read = distinct_events(learner, factors, settings.order, ranks)
    # The owner has a key and the best iteration's probability; a reader, a probability and a count.
    table = (8 + width) * owned + (2 + 2 * width) * read
    index = 8 * factors
    in_files = factors > RESIDENT_FACTORS
    return MemoryEstimate(
        device=table,
        host=host_bytes(learner, index, in_files),
        remedies=remedies(settings.order),
        savings=[("order", lower) for lower in range(settings.order - 1, 1, -1)],
    )


def frequent_events(corpus: Corpus, threshold: float) -> int:
    """About how many events of one depth are expected `threshold` times, by a fitted power law."""
    return int(6 * corpus.words**0.78 / threshold**0.6)


def remedies(order: int) -> str:
    lower = "lower model.order, " * (order > 2)
    return f"{lower}raise data.min_count, or leave out long sentences with data.max_length"
