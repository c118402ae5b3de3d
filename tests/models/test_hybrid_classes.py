"""Word classes, the class terms, and pruning."""

import math
import random
from collections import Counter
from itertools import pairwise

import pytest
import torch

import depngram_torch
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.dataset import DataSettings, build_dataset
from depngram_torch.corpus.vocabulary import BOS, EOS, UNK, Vocabulary
from depngram_torch.counts.kneser_ney import estimate
from depngram_torch.errors import UserError
from depngram_torch.models.hybrid import CountedSettings, HybridLearner, exchange
from depngram_torch.models.hybrid.classes import induce
from depngram_torch.runtime.device import Runtime
from tests.models.dependency_tools import TINY, trained


def sentences(count, seed):
    """Five kinds of word, twelve of each, which always come in the order a b c d e."""
    chance = random.Random(seed)
    return [[f"{kind}{chance.randrange(12)}" for kind in "abcde"] for _ in range(count)]


def test_words_of_one_kind_share_a_class():
    text = sentences(200, 0)
    vocabulary = Vocabulary.count(text)
    torch.manual_seed(0)
    few, many = induce(vocabulary.encode(text), vocabulary.words, [5, 4000])
    found = zip(vocabulary.words[EOS + 1 :], few[EOS + 1 :].tolist(), strict=True)
    pairs = {(word[0], number) for word, number in found}
    assert len(pairs) == len({number for _, number in pairs}) == 5
    for classes in (few, many):
        assert classes[[UNK, BOS, EOS]].tolist() == [UNK, BOS, EOS]
        assert classes.bincount().min() == classes.bincount()[[BOS, EOS]].max() == 1


def test_exchange_leaves_little_for_any_one_move_to_gain():
    chance, size = random.Random(1), 7
    text = [chance.sample(range(3, 20), 6) for _ in range(60)]  # no word follows itself
    bigrams = exchange.Bigrams.of(Corpus(torch.tensor(text).flatten(), torch.full((60,), 6)), 20)
    classes = torch.tensor([0, 1, 2, *(chance.randrange(3, size) for _ in range(17))])

    def likelihood(of_word):
        cells, firsts, seconds = Counter(), Counter(), Counter()
        for first, second, count in zip(*(column.tolist() for column in bigrams), strict=True):
            cells[of_word[first], of_word[second]] += count
            firsts[of_word[first]] += count
            seconds[of_word[second]] += count
        both, *sides = (sum(n * math.log(n) for n in c.values()) for c in (cells, firsts, seconds))
        return both - sum(sides)

    found = exchange.exchange(bigrams, classes, size).tolist()
    moves = [[*found[:w], c, *found[w + 1 :]] for w in range(3, 20) for c in range(3, size)]
    gained = likelihood(found) - likelihood(classes.tolist())
    assert gained > 10 * (max(map(likelihood, moves)) - likelihood(found)) >= 0


def test_classes_predict_pairs_of_words_that_were_never_seen():
    test, keys = sentences(100, 2), {"dev": sentences(50, 1), "iterations": 1, "order": 3}
    without, with_classes = (
        depngram_torch.train(
            sentences(100, 0), "hybrid", classes=sizes, data={"holdout": 0}, **keys
        )
        for sizes in ([], [5])
    )
    bound, plain, found = (
        5 * math.log(1 / 12),
        *(float(model.log_probs(test).mean()) for model in (without, with_classes)),
    )
    assert plain < bound - 2
    assert bound - 0.6 < found < bound


def test_a_class_term_is_held_out_in_the_folds():
    data = build_dataset(sentences(40, 0), None, None, DataSettings(holdout=0), None)
    learner = HybridLearner(CountedSettings(order=2, folds=2, classes=(4,)), data, Runtime())
    size, corpus = len(data.vocabulary), learner.train
    classes = torch.tensor([0, 1, 2, *(3 + word % 4 for word in range(size - 3))])
    learner.classes = [classes]
    found = learner.held_out_scores().parts_and_masses[0, -1, :6]

    others, cpu = corpus.select(torch.arange(1, 40, 2)), torch.device("cpu")
    unigrams = estimate(others, size, 2, cpu).event_log_probs[0].exp()
    bigrams = estimate(Corpus(classes[others.ids], others.lengths), 7, 2, cpu)
    expected = []
    for before, word in pairwise([BOS, *corpus.ids[:5].tolist(), EOS]):
        of_class = bigrams.log_probs([classes[[before]]], classes[[word]]).exp()
        expected.append(float(of_class * unigrams[word] / unigrams[classes == classes[word]].sum()))
    assert found.tolist() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", ["hybrid", "hybrid_neural"])
def test_the_word_ngrams_are_pruned_as_kneser_neys_are(kind):
    keys = {"order": 4, "prune": (0, 0, 1)}
    expected, found = trained("kneser_ney", **keys).tensors(), trained(kind, **keys).tensors()
    assert len(expected["events.2"]) < len(trained("kneser_ney", order=4).tensors()["events.2"])
    for name, tensor in expected.items():
        torch.testing.assert_close(found[f"ngrams.{name}"], tensor)


def test_pruning_also_shrinks_the_class_ngrams_and_may_drop_words():
    whole, pruned = trained("hybrid"), trained("hybrid", prune=(1,))
    assert pruned.terms.class_ngrams[0].count() < whole.terms.class_ngrams[0].count() / 2
    counts = Counter(" ".join(TINY).split())
    assert {word for word in counts if word in pruned} == {w for w in counts if counts[w] > 1}
    assert len(pruned.vocabulary) < len(whole.vocabulary)
    assert float(pruned.next_log_probs([pruned.start()]).exp().sum()) == pytest.approx(1)


@pytest.mark.parametrize("keys", [{"classes": [1]}, {"classes": [64, 5000]}, {"prune": [1, 0]}])
def test_wrong_keys_are_refused(keys):
    with pytest.raises(UserError, match=f"model.{next(iter(keys))}=.* is not allowed"):
        depngram_torch.train(TINY, "hybrid", **keys)
