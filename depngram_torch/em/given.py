"""The links of `data.trees`, which stay fixed in every E-step."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from depngram_torch.chart.constraints import against_given, constrain_factors
from depngram_torch.chart.forest import Links
from depngram_torch.chart.planned.executor import expectations
from depngram_torch.chart.planned.projective import Projective
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.batches import NONE
from depngram_torch.corpus.dataset import Dataset
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.charted import heads_corpus, padded_heads
from depngram_torch.em.indexing import make_batches


def training_batches(
    data: Dataset,
    corpus: Corpus,
    rows: Tensor,
    grammar: Callable[[int], Projective],
    device: torch.device,
    longest_link: int | None = None,
    cpu_scale: int = 1,
) -> list[IndexedBatch]:
    """Batches of these rows of the training set.

    The given trees have batches of their own, whose links may be of any length.
    """
    first = len(data.train) - len(data.trees)
    heads = heads_corpus([sentence.given_heads for sentence in data.trees])

    def limited(length: int) -> Projective:
        return replace(grammar(length), longest_link=longest_link)

    raw = make_batches(corpus, rows[rows < first], limited, device, cpu_scale=cpu_scale)
    return [replace(batch, longest_link=longest_link) for batch in raw] + [
        replace(batch, given=padded_heads(heads, replace(batch, rows=batch.rows - first)))
        for batch in make_batches(corpus, rows[rows >= first], grammar, device)
    ]


def expected_counts(factors: Links, scores: Tensor, batch: IndexedBatch) -> tuple[Tensor, Tensor]:
    """`expectations`, over the trees that keep the most of the batch's given links."""
    if batch.given is NONE:
        return expectations(factors.plan, scores, batch.lengths)
    against = against_given(factors.dependent, factors.head, batch.given, batch.lengths)
    # In float32, the cost of a lost link would take up the digits that the posteriors need.
    exact = scores.double()
    constraint = constrain_factors(factors.plan, exact, against, batch.lengths)
    totals, counts = expectations(factors.plan, exact + constraint.penalties, batch.lengths)
    return (totals + constraint.refund).to(scores.dtype), counts.to(scores.dtype)
