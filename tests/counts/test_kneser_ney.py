"""Kneser-Ney against a dictionary version of its definition, and against sums to one."""

import math
import random
from collections import Counter

import pytest
import torch

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.keys import number_keys
from depngram_torch.counts.kneser_ney import (
    discounted,
    estimate,
    estimate_unsmoothed,
    modified_discounts,
    unigram_distribution,
)

CPU = torch.device("cpu")
SIZE = 200  # with words that no sentence has


def random_sentences(count, seed):
    rng = random.Random(seed)
    words, weights = range(3, SIZE - 5), [rank**-1.4 for rank in range(1, SIZE - 7)]
    return [rng.choices(words, weights, k=rng.randint(1, 8)) for _ in range(count)]


def corpus_of(sentences):
    ids = torch.tensor([word for sentence in sentences for word in sentence], dtype=torch.long)
    return Corpus(ids, torch.tensor([len(sentence) for sentence in sentences], dtype=torch.long))


class Definition:
    """Chen & Goodman's recursion, one word at a time."""

    def __init__(self, sentences, order):
        self.order = order
        raw = Counter(
            tuple(line[end - n : end])
            for line in ([BOS, *sentence, EOS] for sentence in sentences)
            for end in range(2, len(line) + 1)
            for n in range(1, min(order, end) + 1)
        )
        self.counts = Counter(gram[1:] for gram in raw if len(gram) > 1)
        self.counts.update({g: c for g, c in raw.items() if len(g) == order or g[0] == BOS})
        self.discounts = {n: self.discounts_of(n) for n in range(1, order + 1)}
        self.followers = {}
        for gram, count in self.counts.items():
            self.followers.setdefault(gram[:-1], []).append(count)

    def discounts_of(self, length):
        n = Counter(count for gram, count in self.counts.items() if len(gram) == length)
        if n[1] and n[2] and n[3]:
            y = n[1] / (n[1] + 2 * n[2])
            found = [1 - 2 * y * n[2] / n[1], 2 - 3 * y * n[3] / n[2], 3 - 4 * y * n[4] / n[3]]
            if min(found) > 0:
                return [0, *found]
        return [0, 0.5, 1, 1.5]

    def prob(self, context, word):
        lower = self.prob(context[1:], word) if context else 1 / (SIZE - 1)
        if context not in self.followers:
            return lower
        discounts, count = self.discounts[len(context) + 1], self.counts[(*context, word)]
        freed = sum(discounts[min(c, 3)] for c in self.followers[context])
        return (count - discounts[min(count, 3)] + freed * lower) / sum(self.followers[context])

    def log_prob(self, sentence):
        line = (BOS, *sentence, EOS)
        return sum(
            math.log(self.prob(line[max(0, i - self.order + 1) : i], line[i]))
            for i in range(1, len(line))
        )


@pytest.mark.parametrize("order", [1, 2, 3, 5, 12])
@pytest.mark.parametrize("count", [3, 400])
def test_scores_follow_the_definition(order, count):
    train = random_sentences(count, 0)
    test = [*random_sentences(20, 1), *train[:3], [0, SIZE - 1]]
    model = estimate(corpus_of(train), SIZE, order, CPU, torch.float64)
    expected = list(map(Definition(train, order).log_prob, test))
    assert model.sentence_log_probs(corpus_of(test)).tolist() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("estimator", [estimate, estimate_unsmoothed])
def test_every_history_sums_to_one(estimator):
    model = estimator(corpus_of(random_sentences(200, 0)), SIZE, 4, CPU, torch.float64)
    history, words = model.histories(corpus_of([*random_sentences(15, 2), [0, SIZE - 1]]))
    everywhere = [symbols.repeat_interleave(SIZE) for symbols in history]
    probs = model.log_probs(everywhere, torch.arange(SIZE).repeat(len(words))).exp().view(-1, SIZE)
    torch.testing.assert_close(probs.sum(1), torch.ones(len(words), dtype=torch.float64))
    torch.testing.assert_close(model.distributions(history, len(words)), probs)
    assert not probs[:, BOS].any()


def test_the_masses_tell_what_is_left_for_each_order():
    model = estimate(corpus_of([[3, 4, 5], [4, 6]]), 8, 3, CPU)
    history, words = model.histories(corpus_of([[3, 4, 6, 7]]))
    # Every count is 1, so that each context seen frees half of its mass.
    expected = [[0.5, 0.25, 0.25, 0.25, 1], [1, 0.5, 0.5, 0.5, 1], [1, 1, 1, 1, 1]]
    torch.testing.assert_close(model.by_order(history, words)[1].cumsum(0), torch.tensor(expected))


def test_tensors_round_trip():
    corpus = corpus_of(random_sentences(30, 0))
    model = estimate(corpus, SIZE, 3, CPU)
    restored = BackoffModel.from_tensors(model.tensors("kn."), "kn.")
    assert torch.equal(restored.sentence_log_probs(corpus), model.sentence_log_probs(corpus))


def test_discounts_by_hand():
    counts = torch.tensor([0, 1, 1, 1, 1, 2, 2, 3, 4, 9])  # Y = 4 / (4 + 2 * 2)
    assert modified_discounts(counts) == pytest.approx((0.5, 1.25, 1.0))
    assert discounted(counts).tolist() == pytest.approx([0, *[0.5] * 4, 0.75, 0.75, 2, 3, 8])
    assert modified_discounts(torch.tensor([1, 2, 3, 3, 3, 3])) is None  # D2 would be negative


def test_unigrams_spread_the_freed_mass_over_the_allowed_words():
    probs = unigram_distribution(torch.tensor([0, 0, 7, 1, 5]), excluded=(BOS, EOS))
    assert probs.tolist() == pytest.approx([2 / 18, 0, 0, 3.5 / 18, 12.5 / 18])


def test_only_a_fallback_warns(caplog):
    estimate(corpus_of(random_sentences(400, 0)), SIZE, 2, CPU)
    assert not caplog.records
    estimate(corpus_of([[3, 4]]), 5, 2, CPU)
    assert "order 1, 2 cannot be estimated" in caplog.text


def test_no_sentences_give_the_uniform_model():
    model = estimate(corpus_of([]), 5, 3, CPU)
    assert model.sentence_log_probs(corpus_of([[3]])).item() == pytest.approx(2 * math.log(1 / 4))


@pytest.mark.parametrize("largest", [9, 2**60 - 1, 2**60, 2**63 - 1])
def test_keys_are_numbered_whatever_their_size(largest):
    keys, places = number_keys(torch.tensor([largest, 0, 5, largest, 5]))
    assert (keys.tolist(), places.tolist()) == ([0, 5, largest], [2, 0, 1, 2, 1])
