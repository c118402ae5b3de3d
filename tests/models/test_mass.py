"""A gain from leaked probability is a bug: all sentences together may have at most 1."""

import random
from itertools import product

import pytest

from depngram_torch.training.api import fit

LONGEST = 6
SENTENCES = [s for n in range(1, LONGEST + 1) for s in product(["a", "b", "<unk>"], repeat=n)]


def short_text(count, seed):
    chance = random.Random(seed)
    lengths = chance.choices([1, 2, 3], [5, 3, 1], k=count)
    return [" ".join(chance.choices("ab", [2, 1], k=length)) for length in lengths]


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("depngram", {"order": 3}),
        ("depngram_kn", {}),
        ("depngram_kn", {"order": 3, "prune": 0.5}),
        ("depngram_kn", {"order": 3, "direction": "left"}),
        ("hybrid", {}),
        ("hybrid_neural", {"size": 8, "batch_words": 30, "learning_rate": 0.05}),
    ],
    ids=str,
)
def test_the_mass_of_short_sentences_nears_one_and_never_passes_it(kind, settings):
    options = {"iterations": 2, "dtype": "float64", "data": {"holdout": 0}} | settings
    model = fit(short_text(300, 0), kind, dev=short_text(100, 1), **options).model
    assert 0.96 < model.log_probs(SENTENCES).exp().sum() <= 1 + 1e-9
