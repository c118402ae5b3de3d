"""The real pyctcdecode and flashlight-text, with our models beside KenLM."""

import math
import multiprocessing
import sys

import numpy as np
import pytest

import depngram_torch
from depngram_torch import decoders
from depngram_torch.decoders import FlashlightLM, pyctcdecode_decoder
from depngram_torch.errors import UserError
from tests.models.dependency_tools import DATA, trained

pyctcdecode = pytest.importorskip("pyctcdecode")  # .ci/run installs both
flashlight = pytest.importorskip("flashlight.lib.text.decoder")
Dictionary = pytest.importorskip("flashlight.lib.text.dictionary").Dictionary

ARPA = str(DATA / "arpa" / "zipf-pruned.arpa")
LABELS = ["", " ", *"abcdeghiklmnorstu'"]
SPOKEN = ["the dog sees a cat", "a big red bird sings ", "the unheard dogs bark"]


def heard(text, seed=0, noise=1.5):
    """[frames, labels] log-probabilities of a poor acoustic model."""
    frames = [label for letter in text for label in (LABELS.index(letter), 0)]
    logits = 6 * np.eye(len(LABELS))[frames]
    logits += noise * np.random.default_rng(seed).normal(size=logits.shape)
    if not text.endswith(" "):  # after a last space pyctcdecode scores an empty, unknown word
        logits[-4:, 1] = -20
    return (logits - np.log(np.exp(logits).sum(1, keepdims=True))).astype(np.float32)


def beams(decoder, logits):
    return [(beam[0], beam[-1]) for beam in decoder.decode_beams(logits, beam_width=8)]


def same(found):
    return [(text, pytest.approx(score, rel=1e-5)) for text, score in found]


@pytest.mark.parametrize("boundary", [True, False])
def test_pyctcdecode_gives_kenlms_beams(boundary, kenlm):
    weights = {"alpha": 0.8, "beta": 1.0, "unk_score_offset": -3.0, "lm_score_boundary": boundary}
    theirs = pyctcdecode.build_ctcdecoder(LABELS, ARPA, **weights)
    ours, capitals = (
        pyctcdecode_decoder(ARPA, labels) for labels in (LABELS, list(map(str.upper, LABELS)))
    )
    ours.reset_params(**weights)
    capitals.reset_params(**weights)
    assert isinstance(ours, pyctcdecode.BeamSearchDecoderCTC)
    for logits in map(heard, SPOKEN, range(3)):
        expected = beams(theirs, logits)
        assert beams(ours, logits) == same(expected)
        assert beams(capitals, logits) == same((text.upper(), score) for text, score in expected)


@pytest.mark.parametrize("batched", [False, True])
def test_a_hybrids_beams_carry_the_charts_probability(batched, monkeypatch):
    model = trained("hybrid", order=3, window=3)
    monkeypatch.setattr(type(model.word_scorer), "batched", batched)
    decoder = pyctcdecode_decoder(model, LABELS, alpha=0.5, beta=0, unk_score_offset=0)
    found = decoder.decode_beams(heard(SPOKEN[0], noise=1), beam_width=8)
    assert found[0][0] == SPOKEN[0]
    assert len(found) > 3
    for room in (1 << 16, 2):  # from the cache, and with one that keeps overflowing
        monkeypatch.setattr(decoders, "CACHED_STEPS", room)
        again = beams(decoder, heard(SPOKEN[0], noise=1))
        assert again == same((beam[0], beam[-1]) for beam in found)
    for text, _, _, acoustic, total in found:
        assert total - acoustic == pytest.approx(0.5 * float(model.log_probs([text])), 1e-4)


def test_a_cased_and_tokenised_model_knows_the_acoustic_models_words():
    data = {"holdout": 0, "tokenizer": "treebank"}
    model = depngram_torch.train(["Then I didn't see London", "I did"], "kneser_ney", data=data)
    decoder = pyctcdecode_decoder(model, LABELS, alpha=1, beta=0)
    text, _, _, acoustic, total = decoder.decode_beams(heard("i didn't see london", noise=1))[0]
    assert text == "i didn't see london"
    assert total - acoustic == pytest.approx(float(model.log_probs(["I didn't see London"])), 1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="pyctcdecode needs a forked pool")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_pyctcdecode_decodes_in_a_pool():
    decoder, clips = pyctcdecode_decoder(ARPA, LABELS), list(map(heard, SPOKEN))
    with multiprocessing.get_context("fork").Pool(2) as pool:
        found = decoder.decode_batch(pool, clips, beam_width=4)
    assert found == [decoder.decode(clip, beam_width=4) for clip in clips]


def flashlight_beams(lm, words, logits):
    """The lexicon decoder, set up as torchaudio does it. The last word is the unknown one."""
    trie, start = flashlight.Trie(len(LABELS), 1), lm.start(False)
    for index, word in enumerate(words[:-1]):
        trie.insert([*map(LABELS.index, word.lower()), 1], index, lm.score(start, index)[1])
    trie.smear(flashlight.SmearingMode.MAX)
    options = flashlight.LexiconDecoderOptions(
        20, len(LABELS), 25.0, 2.0, 0.0, -math.inf, 0.0, False, flashlight.CriterionType.CTC
    )
    decoder = flashlight.LexiconDecoder(options, trie, lm, 1, 0, len(words) - 1, [], False)
    found = sorted(decoder.decode(logits.ctypes.data, *logits.shape), key=lambda h: -h.score)
    return [(" ".join(words[w] for w in h.words if w >= 0), h.lmScore) for h in found[:5]]


WORDS = [*sorted(set(" ".join(SPOKEN).split())), "and", "old", "hill", "<unk>"]


def test_flashlight_gives_kenlms_hypotheses(kenlm):
    KenLM = pytest.importorskip("flashlight.lib.text.decoder.kenlm").KenLM
    capitals = [word.upper() for word in WORDS[:-1]] + WORDS[-1:]
    theirs, ours = KenLM(ARPA, Dictionary(WORDS)), FlashlightLM(ARPA, Dictionary(WORDS))
    for logits in (heard(text.strip() + " ") for text in SPOKEN):
        expected = flashlight_beams(theirs, WORDS, logits)
        assert flashlight_beams(ours, WORDS, logits) == same(expected)
    found = flashlight_beams(FlashlightLM(ARPA, capitals), capitals, logits)
    assert found == same((text.upper(), score) for text, score in expected)


@pytest.mark.parametrize("batched", [False, True])
def test_flashlight_with_a_hybrid(batched, monkeypatch):
    model = trained("hybrid", order=3, window=3)
    monkeypatch.setattr(type(model.word_scorer), "batched", batched)
    monkeypatch.setattr(decoders, "QUERIES_ONE_BY_ONE", 2)
    lm = FlashlightLM(model, WORDS)
    text, score = flashlight_beams(lm, WORDS, heard(SPOKEN[0] + " ", noise=1))[0]
    assert (text, score) == (SPOKEN[0], pytest.approx(model.score(text), 1e-5))


def test_a_model_without_states_is_refused():
    with pytest.raises(UserError, match="word by word"):
        pyctcdecode_decoder(trained("depngram"), LABELS)


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setattr(decoders, "LMState", None)
    monkeypatch.setitem(sys.modules, "pyctcdecode", None)
    with pytest.raises(UserError, match="pip install flashlight-text"):
        FlashlightLM(ARPA, WORDS)
    with pytest.raises(UserError, match=r"pip install .*pyctcdecode"):
        decoders._pyctcdecode_classes.__wrapped__()
