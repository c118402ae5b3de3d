import math
from itertools import product

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from depngram_torch.counts.expected import (
    SURE,
    Continuations,
    Statistics,
    add_columns,
    count_distribution,
    occurrence_sums,
)
from depngram_torch.counts.interpolated import Parameters
from depngram_torch.counts.kneser_ney import discounted
from depngram_torch.counts.ngrams import count_occurrences


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-3)])
@given(posteriors=st.lists(st.floats(1e-5, 1) | st.just(1.0), min_size=1, max_size=6))
def test_four_sums_give_the_distribution_of_the_count(posteriors, dtype, tolerance):
    by_count = [0.0] * 7
    for happened in product([False, True], repeat=len(posteriors)):
        chances = (
            min(p, SURE) if yes else 1 - min(p, SURE)
            for p, yes in zip(posteriors, happened, strict=True)
        )
        by_count[sum(happened)] += math.prod(chances)
    mean = sum(count * chance for count, chance in enumerate(by_count))

    counts, seen = count_distribution(
        occurrence_sums(torch.tensor(posteriors, dtype=dtype)).sum(1, keepdim=True)
    )
    expected = [mean, by_count[1], by_count[2], sum(by_count[3:]), 1 - by_count[0]]
    assert [*counts[:, 0].tolist(), float(seen)] == pytest.approx(expected, abs=tolerance)


def test_sure_occurrences_give_ordinary_kneser_ney():
    heads, words = torch.randint(6, (2, 60), generator=torch.Generator().manual_seed(0))
    table = count_occurrences([heads], words, 6).table
    statistics = Statistics.zeros(table)
    events = table.find_events(1, table.find_contexts([heads])[1], words)
    add_columns(statistics.words[1], events, occurrence_sums(torch.ones(60, dtype=torch.float64)))
    weights = torch.tensor([[0.6, 1.2 / 2, 1.5 / 3, 0.5]] * 2, dtype=torch.float64)
    estimate = Continuations(table).counts(statistics).smoothed(weights)

    def smooth(counts, lower):
        kept = discounted(counts, (0.6, 1.2, 1.5)) / counts.sum(-1, keepdim=True)
        return kept + (1 - kept.sum(-1, keepdim=True)) * lower

    pairs, floor = (
        (heads * 6 + words).bincount(minlength=36).view(6, 6),
        weights.new_full((6,), 1 / 6),
    )
    found = Parameters(table, estimate, floor, weights).word_probs(
        [torch.arange(6)[:, None]], torch.arange(6)
    )
    torch.testing.assert_close(
        found, smooth(pairs, smooth((pairs > 0).sum(0), floor)), atol=1e-3, rtol=0
    )
