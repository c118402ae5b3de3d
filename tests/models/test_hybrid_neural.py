"""The neural hybrid's own parts. `test_hybrid.py` checks its chart against enumeration."""

import math
from dataclasses import replace

import pytest
import torch

import depngram_torch
from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS, EOS, SPECIALS, UNK
from depngram_torch.learning import output_classes, rare_words, softmax
from depngram_torch.learning.epochs import lstm_epochs
from depngram_torch.models.hybrid_neural import NeuralSettings
from depngram_torch.training.api import fit
from tests.models.dependency_tools import DATA, DEV, SENTENCES, TINY

LONG = "the old dog sees a cat on the zebra mat and the cat sees a dog on the old mat"
SMALL = {"size": 8, "learning_rate": 0.2, "iterations": 2, "device": "cpu", "data": {"holdout": 0}}
KEYS = [
    {"window": 3},
    {"window": None, "context": 1},
    {"head": False, "window": 1},
    {"lstm": False, "context": 3, "window": 2},
]


@pytest.fixture(scope="module", params=KEYS, ids=str)
def model(request):
    """With so low limits that the tiny vocabulary has classes, and words that share a vector."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(softmax, "COMMON_WORDS", 5)
        patch.setattr(rare_words, "NEVER_RARE", 8)
        patch.setattr(rare_words, "FEWEST_SHARERS", 2)
        model = fit(TINY, "hybrid_neural", dtype="float64", **SMALL, **request.param).model
    assert model.network.softmax.classes > 1
    assert model.settings.lstm == (model.network.softmax.words < len(model.vocabulary))
    return model


def walk(model, sentence, bos=True):
    """ln P(S) word by word, and the states on the way."""
    total, states = 0.0, [model.start(bos)]
    for word in sentence.split():
        log_prob, state = model.advance(states[-1], word)
        total += log_prob
        states.append(state)
    return total + model.finish(states[-1]), states


def test_the_words_add_up_to_the_charts_probability(model):
    sentences = [*SENTENCES, LONG]
    totals = model.log_probs(sentences).tolist()
    assert [walk(model, sentence)[0] for sentence in sentences] == pytest.approx(totals)
    bits = [float(row.sum()) for row in model.surprisals(sentences)]
    assert bits == pytest.approx([-total / math.log(2) for total in totals])


@pytest.mark.parametrize("bos", [True, False])
def test_each_distribution_sums_to_one_and_is_what_a_step_gives(model, bos):
    states = walk(model, "the old dog sees a zebra on the mat", bos)[1]
    log_probs = model.next_log_probs(states)
    assert log_probs.exp().sum(1).tolist() == pytest.approx([1] * len(states))
    words = [word for word in range(len(model.vocabulary)) if word != BOS]
    steps = model.word_scorer.steps([s for s in states for _ in words], words * len(states))
    assert [step[0] for step in steps] == pytest.approx(log_probs[:, words].flatten().tolist())


def test_fresh_states_of_different_lengths_share_a_batch(model):
    def after(sentence):
        state = model.start()
        for word in sentence.split():
            state = model.advance(state, word)[1]
        return state

    prefixes = ["", "dogs", LONG, "a cat sees"]
    together = model.next_log_probs([after(prefix) for prefix in prefixes])
    alone = torch.cat([model.next_log_probs([after(prefix)]) for prefix in prefixes])
    torch.testing.assert_close(together, alone)


def test_a_model_of_format_1_scores_word_by_word():
    model = depngram_torch.load(DATA / "saved" / "format1" / "hybrid_neural", "cpu")
    assert (model.settings.lstm, model.settings.window) == (False, None)
    assert walk(model, LONG)[0] == pytest.approx(float(model.log_probs([LONG])), rel=1e-5)


@pytest.mark.parametrize(("length", "window"), [(7, None), (7, 2), (70, 1), (90, 3)])
def test_each_pair_has_the_softmax_of_its_sum(length, window, monkeypatch):
    monkeypatch.setattr(softmax, "COMMON_WORDS", 5)
    torch.manual_seed(0)
    layer = softmax.ClassSoftmax(30, 4).double()
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter)
    output = layer(torch.randn(layer.rows, 4).double())
    (f, g), words = torch.randn(2, 3, length + 1, 4).double(), torch.randint(2, 30, (3, length + 1))
    heads, positions = RightEdge(length, window).pairs()
    pairs = softmax.Pairs(heads, positions - 1, (positions - heads > 1).long())

    hidden = g[:, pairs.contexts] + f[:, heads] * pairs.later[:, None]
    every = output.distributions(hidden.flatten(0, 1)).view(3, len(heads), -1)
    torch.testing.assert_close(every[..., :30].exp().sum(2), torch.ones_like(every[..., 0]))
    expected = every.gather(2, words[:, pairs.contexts, None])[..., 0].T
    torch.testing.assert_close(
        output.log_probs(f, g, output.first_choice(g), words, pairs), expected
    )


def test_rare_words_share_a_row_by_their_ending(monkeypatch):
    monkeypatch.setattr(rare_words, "NEVER_RARE", 0)
    monkeypatch.setattr(rare_words, "FEWEST_SHARERS", 2)
    counts = {"sing": 3, "the": 9, "going": 2, "being": 2, "cats": 1, "dogs": 0, "zebra": 1}
    words = [*SPECIALS, *counts]
    rows, log_shares = rare_words.shared_rows(words, torch.tensor([0, 0, 5, *counts.values()]))
    assert rows.tolist() == [UNK, BOS, EOS, 5, 3, 4, 4, 6, 6, UNK]
    shares = [1 / 3, 1, 1, 1, 1, 1 / 2, 1 / 2, 2 / 3, 1 / 3, 2 / 3]
    assert log_shares.exp().tolist() == pytest.approx(shares)


def test_words_that_stand_in_like_contexts_share_a_class(monkeypatch):
    """Words 8 to 37 are of five kinds, by their remainder. Each kind follows a word of its own."""
    monkeypatch.setattr(softmax, "COMMON_WORDS", 8)
    words = torch.arange(8, 38)
    corpus = Corpus(torch.stack([3 + words % 5, words], 1).flatten(), torch.full((30,), 2))
    torch.manual_seed(0)
    rows = output_classes.rows_by_class(corpus, torch.arange(38))
    assert rows[:8].tolist() == [*range(8)]
    assert sorted(rows.tolist()) == [*range(38)]
    kinds = (rows.argsort()[8:] % 5).view(5, softmax.class_sizes(38)[1])
    assert [len(set(members)) for members in kinds.tolist()] == [1] * 5


@pytest.mark.parametrize("lstm", [True, False])
def test_only_the_lstm_remembers_what_no_ngram_reaches(lstm):
    keys = SMALL | {"iterations": 1, "order": 3, "head": False, "lstm": lstm, "dtype": "float64"}
    model = fit(TINY, "hybrid_neural", **keys).model
    one, other = (dict(model.predict(f"{word} sees the")) for word in ("dog", "cat"))
    assert (one != pytest.approx(other, rel=1e-9)) == lstm


def test_the_network_learns_while_the_gate_shuts_it_out():
    model = fit(TINY, "hybrid_neural", **SMALL, dropout=0).model
    network, (batch, *_) = (
        model.network,
        model.batches(model.vocabulary.encode([LONG.split()] * 20)),
    )
    network.gate.bias.data[[-3, -1]] = -60  # the dependency term's weight, for each valence

    def gradient(ngram_dropout, training):
        network.settings = replace(network.settings, ngram_dropout=ngram_dropout)
        torch.manual_seed(0)
        factors = network.train(training)(batch)
        return float(torch.autograd.grad(factors.sum(), network.softmax.bias)[0].norm())

    assert max(gradient(0, True), gradient(0.5, False)) < 1e-9 < 1 < gradient(0.5, True)


def test_tuning_on_dev_changes_the_gate_alone():
    plain = fit(TINY, "hybrid_neural", **SMALL | {"iterations": 1})
    tuned = fit(TINY, "hybrid_neural", dev=DEV, **SMALL | {"iterations": 1})
    before, after = plain.model.tensors(), tuned.model.tensors()
    changed = {name for name in before if not torch.equal(before[name], after[name])}
    assert changed == {"network.gate.weight", "network.gate.bias"}
    assert tuned.model.log_probs(DEV).sum() > plain.model.log_probs(DEV).sum()
    assert list(plain.metrics["curves"]) == ["epochs"]


def test_each_epoch_is_judged_with_its_gate_tuned_and_trains_on_without():
    plain, tuned = (fit(TINY, "hybrid_neural", dev=dev, **SMALL) for dev in (None, DEV))
    curves = tuned.metrics["curves"]["epochs"]
    assert curves["train"] == plain.metrics["curves"]["epochs"]["train"]
    words = sum(len(sentence.split()) for sentence in DEV)
    assert min(curves["dev"]) == pytest.approx(math.exp(-tuned.model.log_probs(DEV).sum() / words))


def test_unset_keys_follow_the_corpus():
    small, large = (NeuralSettings().for_corpus(words) for words in (50_000, 5_000_000))
    assert small.size < large.size
    assert small.batch_words < large.batch_words
    assert small.dropout > large.dropout
    assert lstm_epochs(50_000) > lstm_epochs(5_000_000)
    given = NeuralSettings(size=7, dropout=0.0, batch_words=9)
    assert given.for_corpus(50_000) == given
