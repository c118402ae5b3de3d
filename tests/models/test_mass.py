"""A gain from leaked probability is a bug: all sentences together may have at most 1."""

import random
from itertools import product

import pytest

from depngram_torch.training.api import fit
from tests.contract import TEACHER

LONGEST = 6
SENTENCES = [s for n in range(1, LONGEST + 1) for s in product(["a", "b", "<unk>"], repeat=n)]


def short_text(count, seed):
    chance = random.Random(seed)
    lengths = chance.choices([1, 2, 3], [5, 3, 1], k=count)
    return [" ".join(chance.choices("ab", [2, 1], k=length)) for length in lengths]


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        *(
            (kind, {"order": order, "direction": direction})
            for kind, order in (("depngram", 2), ("depngram", 3), ("depngram_kn", 2))
            for direction in ("both", "left", "right")
        ),
        ("depngram_kn", {"order": 3, "prune": 0.5}),
        ("depngram_kn", {"order": 3, "direction": "left"}),
        *(("hybrid", {"window": window}) for window in (None, 1, 2)),
        ("hybrid", {"min_pair_count": 30}),
        ("depngram_kn", {"min_pair_count": 30}),
        ("kneser_ney", {}),
        ("hybrid_neural", {"size": 8, "batch_words": 30, "learning_rate": 0.05}),
        ("syntactic", {"size": 8, "batch_words": 30, "learning_rate": 0.05, "teacher": TEACHER}),
    ],
    ids=str,
)
def test_the_mass_of_short_sentences_nears_one_and_never_passes_it(kind, settings):
    data = {"holdout": 0, "tune_on_repeats": True}
    options = {"iterations": 2, "dtype": "float64", "data": data} | settings
    model = fit(short_text(300, 0), kind, dev=short_text(100, 1), **options).model
    assert 0.96 < model.log_probs(SENTENCES).exp().sum() <= 1 + 1e-9


@pytest.mark.parametrize("direction", ["left", "right"])
def test_smoothing_gives_nothing_to_the_forbidden_side(direction):
    dev = ["b a", "z", "z a", "b b"]
    model = fit(["a b", "b", "a"], dev=dev, direction=direction, data={"holdout": 0}).model
    sentences = [s for n in range(1, 11) for s in product(["a", "b", "z"], repeat=n)]
    assert 0.95 < model.log_probs(sentences).exp().sum() <= 1 + 1e-6
