"""Given links, against the enumerated trees that keep the most of them."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.chart.constraints import constrain_arcs
from depngram_torch.chart.packed.eisner import eisner
from depngram_torch.chart.planned.projective import Projective
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.factors import ngram_factors
from depngram_torch.em.given import expected_counts
from tests import enumeration

LONGEST = 5
# Any heads at all: missing, crossing, in a cycle, or with two roots.
some_heads = st.integers(1, LONGEST).flatmap(
    lambda n: st.lists(st.integers(-2, n).map(lambda head: max(head, -1)), min_size=n, max_size=n)
)
batches = st.lists(some_heads, min_size=1, max_size=3)


def keeping_the_most(wanted, direction="both"):
    trees = enumeration.trees(len(wanted), direction)
    kept = [sum(a == b for a, b in zip(heads, wanted, strict=True)) for heads in trees]
    return [heads for heads, count in zip(trees, kept, strict=True) if count == max(kept)]


def padded(batch, size):
    return torch.tensor([[-1, *heads, *[-1] * (size - 1 - len(heads))] for heads in batch])


@pytest.mark.parametrize(
    ("order", "direction", "valence"), [(2, "both", False), (2, "left", True), (3, "both", True)]
)
@settings(max_examples=20)
@given(batches)
def test_the_e_step_sums_over_the_trees_that_keep_the_most(order, direction, valence, batch):
    grammar = Projective(LONGEST, order, direction, stops=True, valence=valence)
    factors = ngram_factors(grammar, torch.device("cpu"))
    sides, above, words = grammar.describe(factors.plan.factors)
    names = zip(
        sides.tolist(), map(tuple, torch.stack(above, 1).tolist()), words.tolist(), strict=True
    )
    place = {name: row for row, name in enumerate(names)}
    scores = 3 * torch.randn(len(place), len(batch), generator=torch.Generator().manual_seed(0))
    lengths = torch.tensor(list(map(len, batch)))
    indexed = IndexedBatch(LONGEST, lengths, lengths, given=padded(batch, LONGEST + 2).T)

    totals, counts = expected_counts(factors, scores, indexed)
    for column, wanted in enumerate(batch):
        leaves = scores[:, column].double().requires_grad_()
        weights = [
            leaves[[place[f] for f in enumeration.factors(heads, order, True, valence)]].sum()
            for heads in keeping_the_most(wanted, direction)
        ]
        total = torch.stack(weights).logsumexp(0)
        torch.testing.assert_close(totals[column], total.float())
        torch.testing.assert_close(counts[:, column], torch.autograd.grad(total, leaves)[0].float())


@settings(max_examples=30)
@given(batches)
def test_constrained_arcs_sum_over_the_same_trees(batch):
    size, lengths = max(map(len, batch)) + 1, torch.tensor(list(map(len, batch)))
    chance = torch.Generator().manual_seed(0)
    scores = torch.randn(len(batch), size, size, generator=chance, dtype=torch.float64)
    constraint = constrain_arcs(padded(batch, size), lengths)
    totals = eisner(scores + constraint.penalties, lengths, False, "totals")[0] + constraint.refund
    for arcs, wanted, total in zip(scores, batch, totals, strict=True):
        words = list(range(1, len(wanted) + 1))
        weights = [arcs[words, list(heads)].sum() for heads in keeping_the_most(wanted)]
        torch.testing.assert_close(total, torch.stack(weights).logsumexp(0))
