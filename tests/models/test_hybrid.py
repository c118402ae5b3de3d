"""`hybrid` and `hybrid_neural`, against enumeration."""

import math
from collections import defaultdict
from functools import cache

import pytest
import torch

from depngram_torch.corpus.dataset import DataSettings, build_dataset
from depngram_torch.corpus.vocabulary import BOS, EOS, UNK
from depngram_torch.learning import softmax
from depngram_torch.models.hybrid import CountedSettings, HybridLearner
from depngram_torch.models.hybrid.em import LINK_BONUS
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.sentence import Sentence
from tests import enumeration
from tests.models.dependency_tools import SENTENCES, log_sum, trained

MODELS = [
    ("hybrid", {}),
    ("hybrid", {"order": 2, "window": None, "classes": ()}),
    ("hybrid", {"window": 2, "classes": (3, 5), "prune": (0, 0, 1)}),
    ("hybrid", {"head": False}),
    ("hybrid_neural", {"size": 8, "learning_rate": 0.2}),
    ("hybrid_neural", {"size": 8, "learning_rate": 0.2, "head": False, "context": 3}),
]


# Other files must not get these models, which load only while the softmax is patched.
trained_with_classes = cache(trained.__wrapped__)


@pytest.fixture(params=MODELS, ids=str)
def model(request, monkeypatch):
    monkeypatch.setattr(softmax, "COMMON_WORDS", 6)  # so that the tiny vocabulary has classes
    kind, settings = request.param
    return trained_with_classes(kind, **settings)


def decisions(model, tokens):
    """{(head, position, stopped): ln p}, where going on includes the word."""
    (batch,) = model.batches(model.vocabulary.encode([tokens]))
    with torch.no_grad():
        factors, rows = model.chart_input(batch)
    pairs = [tuple(pair) for pair in factors.grammar.pairs().T.tolist()]
    names = [(*pair, False) for pair in pairs] + [(*pair, True) for pair in pairs if pair[0]]
    return dict(zip(names, rows[:, 0].tolist(), strict=True))


def printed(derivation, length):
    heads = {word: head for head, word, stopped in derivation if not stopped}
    return tuple(heads[word] or int(word > 1) for word in range(1, length + 1))


def test_scores_and_parses_match_enumeration(model):
    results = (model.log_probs(SENTENCES), model.parse(SENTENCES), model.parse(SENTENCES, "mbr"))
    for sentence, score, best, safest in zip(SENTENCES, *results, strict=True):
        words = sentence.split()
        log_probs, by_tree = decisions(model, words), defaultdict(list)
        for derivation in enumeration.right_edge_derivations(len(words), model.settings.window):
            by_tree[printed(derivation, len(words))].append(sum(map(log_probs.get, derivation)))
        total = log_sum(map(log_sum, by_tree.values()))

        assert float(score) == pytest.approx(total)
        assert max(by_tree[tuple(best.heads)]) == pytest.approx(max(map(max, by_tree.values())))
        for tree in (best, safest):
            assert enumeration.is_projective_tree(tree.heads)
            assert tree.log_prob == pytest.approx(log_sum(by_tree[tuple(tree.heads)]))
            for word, head in enumerate(tree.heads):
                agreeing = [log_sum(v) for heads, v in by_tree.items() if heads[word] == head]
                assert tree.posteriors[word] == pytest.approx(math.exp(log_sum(agreeing) - total))


@pytest.mark.parametrize("prefix", ["the", "a cat sees the", "mat zebra old on dogs"])
def test_each_heads_choices_sum_to_one(model, prefix):
    words, position = prefix.split(), len(prefix.split()) + 1
    ended = decisions(model, words)
    vocabulary = [model.vocabulary.words[UNK], *model.vocabulary.words[EOS + 1 :]]
    continued = [decisions(model, [*words, word]) for word in vocabulary]
    for head in [0, *range(1, position)[-(model.settings.window or position) :]]:
        choices = [found[head, position, False] for found in (ended, *continued)]
        choices.append(ended.get((head, position, True), -math.inf))
        assert log_sum(choices) == pytest.approx(0, abs=1e-9)


def test_no_factor_sees_a_later_word(model):
    one = decisions(model, ["the", "old", "dog", "sees", "a", "cat"])
    other = decisions(model, ["the", "old", "dog", "barks", "mat"])
    for (head, position, stopped), log_prob in other.items():
        if position < 4 + stopped:
            assert one[head, position, stopped] == pytest.approx(log_prob)
    assert one[2, 4, False] != pytest.approx(other[2, 4, False])


def test_the_orders_add_up_to_the_ngram_model():
    model = trained("hybrid")
    corpus = model.vocabulary.encode([sentence.split() for sentence in SENTENCES])
    words = model.terms.ngram[0]
    parts, masses = words.parts(corpus).sum(1)
    torch.testing.assert_close(parts.log(), words.ngrams.log_probs(*words.ngrams.histories(corpus)))
    torch.testing.assert_close(masses, torch.ones_like(masses))


def test_the_head_matters_only_when_it_is_switched_on(model):
    found = decisions(model, ["a", "cat", "sees", "the", "dog"])
    heads = [1, 2, 3, 4][-(model.settings.window or 4) :]
    # ln p(word 5 | head), with that head's decision to go on taken out
    by_head = [found[h, 5, False] - math.log1p(-math.exp(found[h, 5, True])) for h in heads]
    assert (max(by_head) - min(by_head) > 1e-6) == model.settings.head


def test_the_hybrid_lists_what_follows_a_head():
    model = trained("hybrid")
    probs = model.dependents("the", "right")
    assert float(probs.sum()) == pytest.approx(1)
    assert probs[BOS] == 0
    assert probs[model.vocabulary.id("dog")] > probs[model.vocabulary.id("barks")]
    assert model.dependents("the", "left") is None
    assert {pattern.words for pattern in model.patterns("the dog barks")} == {
        ("dog", "the"),
        ("barks", "the"),
        ("barks", "dog"),
    }


def test_a_window_lifts_the_length_limit():
    model, words = trained("hybrid", window=2), ["the", "old", "dog", "sleeps"] * 300
    state, total = model.start(), 0
    for word in words:
        log_prob, state = model.advance(state, word)
        total += log_prob
    assert float(model.log_probs([words])[0]) == pytest.approx(total + model.finish(state))


def test_a_start_from_trees_favours_their_links():
    words, heads = ["a", "b", "c", "d"], [4, 1, 2, 0]
    data = build_dataset(
        [Sentence(words, words, heads=heads)] * 5, None, None, DataSettings(holdout=0), None
    )
    stage = HybridLearner(CountedSettings(init="trees", classes=()), data, Runtime()).stage([], 1)
    links, expected = {(1, 4), (1, 2), (2, 3)}, defaultdict(float)
    for derivation in enumeration.right_edge_derivations(4):
        taken = [(head, word) for head, word, stopped in derivation if not stopped]
        stops = 0.5 ** sum(head > 0 for head, _, _ in derivation)
        for pair in taken:
            expected[pair] += stops * math.exp(LINK_BONUS * len(links.intersection(taken)))
    pairs = map(tuple, stage.settings.grammar(4).pairs().T.tolist())
    found = stage.first_posteriors(0, stage.folds[0][0]).words[0, :, 0].tolist()
    assert found == pytest.approx([expected[pair] / expected[0, 1] for pair in pairs], abs=1e-5)
