"""The baseline as a model: its unsmoothed option, its samples and ARPA files."""

import math
from collections import Counter
from pathlib import Path

import pytest

import depngram_torch
from depngram_torch.corpus.dataset import Dataset
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.errors import UserError
from depngram_torch.models.kneser_ney import KneserNeyLearner, KneserNeySettings
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.preprocessing import Preprocessing


def trained(lines, **settings):
    sentences = [Preprocessing().sentence(line) for line in lines]
    data = Dataset(sentences, [], [], Vocabulary.count(s.tokens for s in sentences))
    return KneserNeyLearner(KneserNeySettings(**settings), data, Runtime()).model([])


def test_unsmoothed_perplexity_leaves_out_the_zeros():
    model = trained(["a b", "a c", "a b"], order=2, smoothing="none")
    assert model.log_probs(["a b", "b"]).tolist() == pytest.approx([math.log(2 / 3), -math.inf])
    # a b: 1, 2/3, 1.  b a: 0, 0, 0.  a z: 1, 0, and p(</s>) = 1/3 after a word never seen.
    assert model.perplexity_report(["a b", "b a", "", "a z"]) == pytest.approx(
        {
            "perplexity": (9 / 2) ** (1 / 3),
            "perplexity_with_eos": (9 / 2) ** (1 / 5),
            "zero_probability_words": 3,
            "zero_probability_ends": 1,
        }
    )


def test_samples_are_as_frequent_as_they_are_probable():
    model = trained(["a b", "a", "b a a", "a b", "b"], order=3)
    draws = 20000
    counts = Counter(map(tuple, model.sample(draws, max_length=3)))
    assert len(counts) == 3 + 9 + 27  # over a, b and <unk>
    probs = model.log_probs(list(counts)).softmax(0).tolist()
    for count, prob in zip(counts.values(), probs, strict=True):
        assert abs(count - draws * prob) < 4 * math.sqrt(draws * prob)


def test_samples_follow_the_seed():
    model = trained(["a b", "b a a"], order=2)
    assert model.sample(20, seed=1) == model.sample(30, seed=1)[:20] != model.sample(20, seed=2)


def test_sampling_gives_up_when_nothing_is_short_enough():
    with pytest.raises(UserError, match="raise max_length"):
        trained(["a b c"], order=2, smoothing="none").sample(1, max_length=2)


def test_an_arpa_file_is_a_checkpoint():
    model = depngram_torch.load(Path(__file__).parents[1] / "data" / "pruned.arpa")
    assert model.score("tea or café") == pytest.approx(-0.25 - 0.125 - 0.0625 - 0.5625 - 0.375)


def test_order_zero_is_refused():
    with pytest.raises(UserError, match=r"model\.order=0"):
        KneserNeySettings(order=0)
