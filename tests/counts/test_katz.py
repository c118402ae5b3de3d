import math
from collections import Counter
from itertools import product

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS
from depngram_torch.counts.katz import estimate, good_turing
from depngram_torch.counts.ngrams import Tokens

SIZE = 6


def trigram(sentences, cutoff, size=SIZE):
    ids = torch.tensor([word for sentence in sentences for word in sentence])
    tokens = Tokens.of(Corpus(ids, torch.tensor([len(s) for s in sentences])), torch.device("cpu"))
    counts = torch.bincount(tokens.words, minlength=size)
    return estimate(list(tokens.history(2)), tokens.words, counts, cutoff, torch.float64)


def prob(model, word, *history):
    return math.exp(model.log_probs([torch.tensor([h]) for h in history], torch.tensor([word])))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(st.lists(st.sampled_from([0, 3, 4, 5]), min_size=1, max_size=8), min_size=1),
    st.integers(1, 3),
    st.sampled_from([1, 7]),
)
def test_every_history_sums_to_one_and_no_word_is_impossible(sentences, cutoff, copies):
    model = trigram(sentences * copies, cutoff)
    near, far, words = torch.tensor(list(product(range(SIZE), range(-1, SIZE), range(SIZE)))).T
    probs = model.log_probs([near, far], words).exp().view(-1, SIZE)
    torch.testing.assert_close(probs.sum(1), torch.ones(len(probs), dtype=torch.float64))
    assert ((probs > 0) == (torch.arange(SIZE) != BOS)).all()


def test_discounts_free_exactly_the_mass_of_the_singletons():
    n = {1: 1000, 2: 300, 3: 140, 4: 80, 5: 52, 6: 36, 9: 4}
    counts = torch.tensor(list(Counter(n).elements()))
    discounted = good_turing(counts)
    assert float((counts - discounted).sum()) == pytest.approx(1000)
    assert float(discounted[0]) == pytest.approx((600 / 1000 - 0.216) / (1 - 0.216))
    assert (discounted == counts)[counts > 5].all()


def test_an_ngram_under_the_cutoff_backs_off_like_an_unseen_one():
    sentences = [[3, 4]] * 3 + [[3, 5], [6]]
    cut, whole = trigram(sentences, 2, 7), trigram(sentences, 1, 7)
    assert prob(cut, 4, 3) == pytest.approx(2 / 4)  # 3* = 4 n_4 / n_3 = 2
    assert prob(whole, 5, 3) == pytest.approx(0.5 / 4)
    assert prob(cut, 5, 3) / prob(cut, 6, 3) == pytest.approx(prob(cut, 5) / prob(cut, 6))
    assert [len(keys) for keys in cut.table.contexts] == [1, 3, 2]


def test_no_occurrences_give_a_uniform_model():
    nothing = torch.zeros(0, dtype=torch.long)
    model = estimate([nothing], nothing, torch.zeros(SIZE, dtype=torch.long))
    assert prob(model, 3, 4) == pytest.approx(1 / (SIZE - 1))
