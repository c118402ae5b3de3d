"""A job's gap to the best, against the normal interval of a mean of paired differences."""

import math

import numpy as np
import pytest

from depngram_torch.cli.gaps import estimate_gap


def scores(log_probs, checksum=""):
    return {"checksum": checksum, "words": [10] * len(log_probs), "log_probs": list(log_probs)}


def test_the_interval_is_that_of_the_paired_differences():
    generator = np.random.default_rng(1)
    best, losses = generator.normal(-50, 10, 400), generator.normal(0.3, 1, 400)
    bits = losses / 10 / math.log(2)
    margin = 1.96 * bits.std() / math.sqrt(len(bits))
    found = estimate_gap(scores(best - losses), scores(best), "entropy")
    assert found == pytest.approx(bits.mean() + np.array([0, -margin, margin]), abs=margin / 10)


def test_other_sentences_give_no_gap():
    assert estimate_gap(scores([-1] * 20, "a"), scores([-2] * 20, "b"), "perplexity") is None
