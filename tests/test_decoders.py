"""The real pyctcdecode and flashlight-text, with our models beside KenLM."""

import gc
import math
import multiprocessing
import sys
import weakref

import numpy as np
import pytest

import depngram_torch
from depngram_torch.decoders import FlashlightLM, pyctcdecode_decoder
from depngram_torch.decoders.lexicon import Lexicon
from depngram_torch.errors import UserError
from tests.models.dependency_tools import DATA, trained
from tests.text import sentence_pieces

ARPA = str(DATA / "arpa" / "zipf-pruned.arpa")
LABELS = ["", " ", *"abcdeghiklmnorstu'"]
SPOKEN = ["the dog sees a cat", "a big red bird sings ", "the unheard dogs bark"]


@pytest.fixture
def pyctcdecode():
    return pytest.importorskip("pyctcdecode")


@pytest.fixture
def flashlight():
    return pytest.importorskip("flashlight.lib.text.decoder")


def ngrams(lines, **data):
    return depngram_torch.train(lines, "kneser_ney", order=3, data={"holdout": 0, **data})


def heard(text, seed=0, noise=1.5, labels=LABELS):
    """[frames, labels] log-probabilities of a poor acoustic model."""
    frames = [label for letter in text for label in (labels.index(letter), 0)]
    logits = 6 * np.eye(len(labels))[frames]
    logits += noise * np.random.default_rng(seed).normal(size=logits.shape)
    if not text.endswith(" "):  # after a last space pyctcdecode scores an empty, unknown word
        logits[-4:, 1] = -20
    return (logits - np.log(np.exp(logits).sum(1, keepdims=True))).astype(np.float32)


def beams(decoder, logits):
    return [(beam[0], beam[-1]) for beam in decoder.decode_beams(logits, beam_width=8)]


def same(found):
    return [(text, pytest.approx(score, rel=1e-5)) for text, score in found]


@pytest.mark.parametrize("boundary", [True, False])
@pytest.mark.parametrize("unigrams", [None, ["the", "a", "dog", "bird", "unheard"]])
def test_pyctcdecode_gives_kenlms_beams(boundary, unigrams, kenlm, pyctcdecode):
    weights = {"alpha": 0.8, "beta": 1.0, "unk_score_offset": -3.0, "lm_score_boundary": boundary}
    theirs = pyctcdecode.build_ctcdecoder(LABELS, ARPA, unigrams, **weights)
    ours, capitals = (
        pyctcdecode_decoder(ARPA, labels, unigrams=unigrams)
        for labels in (LABELS, list(map(str.upper, LABELS)))
    )
    ours.reset_params(**weights)
    capitals.reset_params(**weights)
    assert isinstance(ours, pyctcdecode.BeamSearchDecoderCTC)
    for logits in map(heard, SPOKEN, range(3)):
        expected = beams(theirs, logits)
        assert beams(ours, logits) == same(expected)
        assert beams(capitals, logits) == same((text.upper(), score) for text, score in expected)


@pytest.mark.parametrize("batched", [False, True])
def test_a_hybrids_beams_carry_the_charts_probability(batched, monkeypatch, pyctcdecode):
    model = trained("hybrid", order=3, window=3)
    monkeypatch.setattr(type(model.word_scorer), "batched", batched)
    decoder = pyctcdecode_decoder(model, LABELS, alpha=0.5, beta=0, unk_score_offset=0)
    found = decoder.decode_beams(heard(SPOKEN[0], noise=1), beam_width=8)
    assert found[0][0] == SPOKEN[0]
    assert len(found) > 3
    for room in (1 << 16, 2):  # from the cache, and with one that keeps overflowing
        monkeypatch.setattr("depngram_torch.decoders.pyctcdecode.CACHED_STEPS", room)
        again = beams(decoder, heard(SPOKEN[0], noise=1))
        assert again == same((beam[0], beam[-1]) for beam in found)
    for text, _, _, acoustic, total in found:
        assert total - acoustic == pytest.approx(0.5 * float(model.log_probs([text])), 1e-4)


def test_a_cased_and_tokenised_model_knows_the_acoustic_models_words(pyctcdecode):
    data = {"holdout": 0, "tokenizer": "treebank"}
    model = depngram_torch.train(["Then I didn't see London", "I did"], "kneser_ney", data=data)
    decoder = pyctcdecode_decoder(model, LABELS, alpha=1, beta=0)
    text, _, _, acoustic, total = decoder.decode_beams(heard("i didn't see london", noise=1))[0]
    assert text == "i didn't see london"
    assert total - acoustic == pytest.approx(float(model.log_probs(["I didn't see London"])), 1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="pyctcdecode needs a forked pool")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_pyctcdecode_decodes_in_a_pool(pyctcdecode):
    decoder, clips = pyctcdecode_decoder(ARPA, LABELS), list(map(heard, SPOKEN))
    with multiprocessing.get_context("fork").Pool(2) as pool:
        found = decoder.decode_batch(pool, clips, beam_width=4)
    assert found == [decoder.decode(clip, beam_width=4) for clip in clips]


def flashlight_beams(lm, words, logits):
    """The lexicon decoder, set up as torchaudio does it. The last word is the unknown one."""
    flashlight = pytest.importorskip("flashlight.lib.text.decoder")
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


def test_flashlight_gives_kenlms_hypotheses(kenlm, flashlight):
    Dictionary = pytest.importorskip("flashlight.lib.text.dictionary").Dictionary
    KenLM = pytest.importorskip("flashlight.lib.text.decoder.kenlm").KenLM
    capitals = [word.upper() for word in WORDS[:-1]] + WORDS[-1:]
    theirs, ours = KenLM(ARPA, Dictionary(WORDS)), FlashlightLM(ARPA, Dictionary(WORDS))
    for logits in (heard(text.strip() + " ") for text in SPOKEN):
        expected = flashlight_beams(theirs, WORDS, logits)
        assert flashlight_beams(ours, WORDS, logits) == same(expected)
    found = flashlight_beams(FlashlightLM(ARPA, capitals), capitals, logits)
    assert found == same((text.upper(), score) for text, score in expected)


@pytest.mark.parametrize("batched", [False, True])
def test_flashlight_with_a_hybrid(batched, monkeypatch, flashlight):
    model = trained("hybrid", order=3, window=3)
    monkeypatch.setattr(type(model.word_scorer), "batched", batched)
    monkeypatch.setattr("depngram_torch.decoders.flashlight.QUERIES_ONE_BY_ONE", 2)
    lm = FlashlightLM(model, WORDS)
    text, score = flashlight_beams(lm, WORDS, heard(SPOKEN[0] + " ", noise=1))[0]
    assert (text, score) == (SPOKEN[0], pytest.approx(model.score(text), 1e-5))


def test_a_model_without_states_is_refused(pyctcdecode):
    with pytest.raises(UserError, match="word by word"):
        pyctcdecode_decoder(trained("depngram"), LABELS)


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setattr("depngram_torch.decoders.flashlight.LMState", None)
    monkeypatch.setitem(sys.modules, "pyctcdecode", None)
    with pytest.raises(UserError, match="pip install flashlight-text"):
        FlashlightLM(ARPA, WORDS)
    with pytest.raises(UserError, match=r"pip install .*pyctcdecode"):
        sys.modules[pyctcdecode_decoder.__module__]._pyctcdecode_classes.__wrapped__()


SPLIT_WORDS = [
    ("il aime l'architecture d'aujourd'hui", {"tokenizer": "moses", "language": "fr"}),
    ("amo l'arte dell'anno", {"tokenizer": "moses", "language": "it"}),
    ("i didn't and cannot see well-known dogs' tails", {"tokenizer": "treebank"}),
    ("a well-known dog isn't", {"tokenizer": "treebank", "drop_punctuation": True}),
    ("the dog's tail isn't", {"tokenizer": "moses"}),
    ("it isn't", {"tokenizer": "char", "spaces": True}),
]


@pytest.mark.parametrize(("line", "data"), SPLIT_WORDS)
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_no_start_of_a_known_word_is_penalised(line, data, case):
    model = ngrams([line], **data)
    lexicon = Lexicon(model, sorted(set(case(line))), match_case=True)
    ids = [index for word in case(line).split() for index in lexicon.ids(word)]
    assert [model.vocabulary.words[index] for index in ids] == model.read([line])[0].tokens
    for word in case(line).split():
        assert all(lexicon.begins_a_word(word[:end]) for end in range(1, len(word) + 1)), word
        assert not lexicon.begins_a_word(word + case("z"))


def test_an_elided_article_is_decoded(pyctcdecode):
    line = "il aime l'architecture moderne"
    decoder = pyctcdecode_decoder(ngrams([line], tokenizer="moses", language="fr"), LABELS)
    frames = 0.98 * np.eye(len(LABELS))[heard(line, noise=0).argmax(1)]
    frames[:, 0] += 0.02  # enough for the search to try leaving a letter out
    assert decoder.decode(frames) == line


@pytest.mark.parametrize(
    ("line", "spoken", "data"),
    [
        ("Kapı açık kaldı", "KAPI AÇIK KALDI", {"language": "tr"}),
        ("Irmak iyi İzmir", "ırmak iyi izmir", {"language": "tr"}),
        ("kapı iyi", "KAPI İYİ", {}),  # as from an ARPA file, which has no language
        ("die Straße", "DIE STRASSE", {"language": "de"}),
        ("οσος λογος", "ΟΣΟΣ ΛΟΓΟΣ", {"language": "el"}),
    ],
)
def test_case_is_matched_by_the_languages_rules(line, spoken, data):
    model = ngrams([line], **data)
    lexicon = Lexicon(model, sorted(set(spoken)), match_case=True)
    for word, token in zip(spoken.split(), line.split(), strict=True):
        assert lexicon.ids(word) == (model.vocabulary.id(token),)
        assert all(lexicon.begins_a_word(word[:end]) for end in range(1, len(word) + 1))


@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_a_word_is_scored_as_its_pieces(case, pyctcdecode, flashlight, tmp_path):
    (tmp_path / "sp.model").write_bytes(sentence_pieces.model_bytes())
    model = ngrams(SPOKEN, pieces=tmp_path / "sp.model")
    line, labels = SPOKEN[0], list(map(case, LABELS))
    tokens = model.read([line])[0].tokens
    assert len(tokens) > len(line.split())
    decoder = pyctcdecode_decoder(model, labels, alpha=1, beta=0)
    text, _, _, acoustic, total = decoder.decode_beams(heard(line, noise=1))[0]
    assert text == case(line)
    assert total - acoustic == pytest.approx(float(model.log_probs([line])), 1e-4)
    for words in (case(line).split(), tokens):  # with a lexicon, and without
        lm = FlashlightLM(model, words)
        state, total = lm.start(False), 0
        for index in range(len(words)):
            state, score = lm.score(state, index)
            total += score
        assert total + lm.finish(state)[1] == pytest.approx(model.score(line), 1e-5)


def test_a_mixture_decodes(pyctcdecode):
    runs = DATA / "saved" / "format2"
    model = depngram_torch.train(None, "mixture", members=[runs / "hybrid", ARPA], weights=[1, 1])
    found = pyctcdecode_decoder(model, LABELS, 1, 0).decode_beams(heard(SPOKEN[0], noise=1))[0]
    assert found[0] == SPOKEN[0]
    assert found[-1] - found[-2] == pytest.approx(float(model.log_probs([SPOKEN[0]])), 1e-4)


def test_labels_that_spell_almost_no_word_are_reported(caplog):
    for lines, labels, remedy in [
        (["▁the ▁dog ▁bark s"], [*LABELS, "▁the"], "data.pieces"),
        (["собака лает"], LABELS, "as the acoustic model writes it"),
        (SPOKEN, LABELS, None),
    ]:
        model = ngrams(lines)
        caplog.clear()
        Lexicon(model, labels, match_case=True)
        assert remedy in caplog.text if remedy else not caplog.text


def test_save_to_dir_is_refused_before_it_writes(pyctcdecode, tmp_path):
    with pytest.raises(UserError, match="run folder"):
        pyctcdecode_decoder(ARPA, LABELS).save_to_dir(str(tmp_path))
    assert not list(tmp_path.iterdir())


def test_pyctcdecode_takes_an_export_of_order_one(pyctcdecode, kenlm, evaluate_cli):
    depngram_torch.save(depngram_torch.train(SPOKEN, "kneser_ney", order=1), "run")
    assert evaluate_cli("checkpoint=run", "task=export", "output=one.arpa").status == 0
    decoder = pyctcdecode.build_ctcdecoder(LABELS, "one.arpa")
    assert decoder.decode(heard(SPOKEN[0], noise=1)) == SPOKEN[0]


def test_a_decoder_keeps_its_lm_for_as_long_as_it_lives(flashlight):
    options = flashlight.LexiconFreeDecoderOptions(
        5, len(LABELS), 25.0, 0.1, 0.0, False, flashlight.CriterionType.CTC
    )
    lm = FlashlightLM(ARPA, LABELS)
    decoder, lm = flashlight.LexiconFreeDecoder(options, lm, 1, 0, []), weakref.ref(lm)
    gc.collect()
    logits = heard("a", noise=0)
    assert decoder.decode(logits.ctypes.data, *logits.shape)[0].lmScore < 0
    del decoder
    gc.collect()
    assert lm() is None
