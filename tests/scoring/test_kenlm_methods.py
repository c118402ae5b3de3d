"""KenLM's methods, and pruning, against the `kenlm` module and a file that `lmplz` wrote."""

import copy
import itertools
import math
import random

import pytest

import depngram_torch
from depngram_torch.errors import UserError
from tests.models.dependency_tools import DATA

# lmplz -o 3 --prune 1 1 2 < zipf.txt > zipf-pruned.arpa
ZIPF, LMPLZ = DATA / "arpa" / "zipf.txt", DATA / "arpa" / "zipf-pruned.arpa"
FILES = [DATA / "pruned.arpa", LMPLZ] + [
    DATA / "arpa" / f"{name}.arpa" for name in ("second-eos", "no-unk", "irstlm-compiled")
]


@pytest.fixture(params=FILES, ids=lambda path: path.stem)
def models(request, kenlm):
    return depngram_torch.Model(request.param), kenlm.Model(str(request.param))


def sentences(model, markers=True):
    words = [*model.vocabulary.words[3:8], "zebra", "<unk>", "<UNK>", *["<s>", "</s>"] * markers]
    chance = random.Random(0)
    weights = [4] * 3 + [1] * (len(words) - 3)
    found = [" ".join(chance.choices(words, weights, k=chance.randint(1, 8))) for _ in range(100)]
    return [*found, "tea or café or tea", "or café or", " the\tdog  barks\n"] + [""] * markers


def close(value):
    return pytest.approx(value, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(("bos", "eos"), list(itertools.product([True, False], repeat=2)))
def test_sentence_scores(models, bos, eos):
    ours, theirs = models
    for sentence in sentences(ours):
        expected = [(close(p), n, oov) for p, n, oov in theirs.full_scores(sentence, bos, eos)]
        assert list(ours.full_scores(sentence, bos=bos, eos=eos)) == expected
    for sentence in sentences(ours, markers=not (bos and eos)):
        assert ours.score(sentence, bos=bos, eos=eos) == close(theirs.score(sentence, bos, eos))


def test_batches_perplexity_order_and_membership(models):
    ours, theirs = models
    batch = sentences(ours, markers=False)
    assert (ours.log_probs(batch) / math.log(10)).tolist() == close(list(map(theirs.score, batch)))
    for sentence in sentences(ours):
        assert ours.perplexity(sentence) == pytest.approx(theirs.perplexity(sentence), rel=1e-4)
    assert ours.score("the café".encode()) == close(theirs.score("the café".encode()))
    assert ours.score(iter(["the", "", "dog"]), eos=False) == ours.score("the dog", eos=False)
    assert ours.order == theirs.order
    words = [*ours.vocabulary.words, "<UNK>", "zebra", "", b"the"]
    assert [word in ours for word in words] == [word in theirs for word in words]


def test_states(models, kenlm):
    def run(model, state_type, words, bos):
        state, states, scores = state_type(), [], []
        (model.BeginSentenceWrite if bos else model.NullContextWrite)(state)
        for word in words:
            after = state_type()
            full = model.BaseFullScore(state, word, state_type())
            scores += [model.BaseScore(state, word, after), full.log_prob]
            scores += [full.ngram_length, int(full.oov)]
            states.append(state := copy.copy(after))
        return scores, states

    ours, theirs = models
    words = [*" ".join(sentences(ours)[:30]).split(" "), ""]
    if ours.score("zebra") < -100:  # KenLM needlessly keeps an <unk> that the file lacks
        words = [word for word in words if word in theirs]
    for bos in (True, False):
        scores, states = run(ours, depngram_torch.State, words, bos)
        expected, their_states = run(theirs, kenlm.State, words, bos)
        assert scores == close(expected)
        # States recombine just where KenLM's do.
        assert list(map(states.index, states)) == list(map(their_states.index, their_states))
        assert len(set(states)) == len(set(their_states))


def test_score_keeps_its_own_reading_of_markers():
    model = depngram_torch.Model(DATA / "pruned.arpa")
    assert model.score("") == close(model.score("</s>", eos=False))
    assert model.score("<s> tea or </s>") == model.score("tea or")
    assert model.score("tea </s> or") == model.score("tea zebra or")
    lines = ["<s> tea or </s>", "", "tea"] * 4
    expected = [model.score(line) if line else -math.inf for line in lines]
    for some in (3, 12):  # one by one, and as arrays
        assert (model.log_probs(lines[:some]) / math.log(10)).tolist() == close(expected[:some])


def test_pruning_gives_the_model_of_lmplz(tmp_path):
    lines = ZIPF.read_text().splitlines()
    model = depngram_torch.train(lines, "kneser_ney", order=3, prune=[1, 1, 2], data={"holdout": 0})
    depngram_torch.save(model, tmp_path)
    ours, theirs = depngram_torch.load(tmp_path), depngram_torch.load(LMPLZ)
    assert [len(keys) for keys in ours.ngrams.table.events] == [37, 78, 32]
    for line in [*lines, *sentences(ours, markers=False)]:
        assert list(ours.full_scores(line)) == [
            (close(p), n, oov) for p, n, oov in theirs.full_scores(line)
        ]


def test_the_last_threshold_holds_for_higher_orders():
    def sizes(prune):
        lines = ZIPF.read_text().splitlines()
        model = depngram_torch.train(lines, "kneser_ney", order=4, prune=prune, data={"holdout": 0})
        return [len(keys) for keys in model.ngrams.table.events]

    assert sizes([0, 1]) == sizes([0, 1, 1, 1]) != sizes([0, 0, 0, 0])
    assert sizes([0, 1000])[1:] == [0, 0, 0]


@pytest.mark.parametrize(
    "settings",
    [{"prune": [1, 0]}, {"prune": [-1]}, {"prune": [0] * 6}, {"prune": [1], "smoothing": "none"}],
)
def test_thresholds_that_cannot_hold_are_refused(settings):
    with pytest.raises(UserError, match=r"model\.prune="):
        depngram_torch.train(["a b"], "kneser_ney", **settings)
