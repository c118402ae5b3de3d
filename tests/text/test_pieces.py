import shutil
from pathlib import Path

import pytest
from hypothesis import given, settings

from depngram_torch import load, train
from depngram_torch.text.alignment import token_spans
from depngram_torch.text.preprocessing import Preprocessing
from tests.text.sentence_pieces import TEXT, model_bytes, stored
from tests.text.test_alignment import TEXTS


def pieces(text, **options):
    import sentencepiece

    processor = sentencepiece.SentencePieceProcessor(model_proto=model_bytes(**options))
    return processor.encode(text, out_type=str)


def reading(options=None, **keys):
    return Preprocessing("sentencepiece", pieces=stored(**options or {}), **keys)


def test_a_moved_model_scores_text_as_a_model_of_its_pieces_does(train_cli):
    Path("sp.model").write_bytes(model_bytes())
    Path("text.txt").write_text("\n".join(TEXT))
    keys = "data.tokenizer=sentencepiece", "data.pieces=sp.model", "data.train=text.txt"
    assert train_cli("model=kneser_ney", *keys, "hydra.run.dir=run").status == 0
    Path("sp.model").unlink()
    shutil.move("run", "moved")
    by_hand = train([" ".join(pieces(line)) for line in TEXT], "kneser_ney")
    text = "the cats bark at a zebra"
    assert load("moved").score(text) == pytest.approx(by_hand.score(" ".join(pieces(text))))


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        (["data.tokenizer=sentencepiece"], "add data.pieces="),
        (["data.pieces=text.txt"], "not a SentencePiece model"),
        (["data.pieces=missing"], "Cannot read data.pieces=missing"),
        (["data.spaces=true", "data.tokenizer=moses"], "is for data.tokenizer=char"),
    ],
)
def test_keys_that_do_not_fit_are_refused(keys, remedy, train_cli):
    model_bytes()
    Path("text.txt").write_text("a b")
    assert remedy in train_cli("model=kneser_ney", "data.train=text.txt", *keys).refusal


def test_case_punctuation_and_numbers_are_dealt_with_before_the_cut():
    preprocessing = reading(lowercase=True, drop_punctuation=True, numbers=True)
    tokens = preprocessing.sentence('"The DOG", 1,000 <unk> barks!').tokens
    assert tokens == [*pieces("the dog"), "N", "<unk>", *pieces("barks")]


def test_an_apostrophe_that_the_pieces_lack_is_read_as_the_one_they_have():
    assert reading().sentence("don’t").tokens == pieces("don't")


def test_a_word_after_a_space_starts_with_its_sign_even_if_a_line_does_not():
    preprocessing = reading({"add_dummy_prefix": False})
    assert "".join(preprocessing.sentence("dog").tokens) == "dog"
    assert "".join(preprocessing.word_tokens("dog")) == "▁dog"


def test_characters_can_keep_their_spaces():
    joined, spaced = (
        train(TEXT, "kneser_ney", data={"tokenizer": "char", "spaces": keep})
        for keep in (False, True)
    )
    assert joined.score("the rapist") == joined.score("therapist")
    assert spaced.score("the rapist") != spaced.score("therapist")
    dropping = Preprocessing("char", spaces=True, drop_punctuation=True)
    assert "".join(dropping.sentence("a,  - b").tokens) == "▁a▁b"


@pytest.mark.parametrize("bytes_too", [False, True])
def test_each_piece_lies_in_its_own_typed_word(bytes_too):
    preprocessing = reading({"byte_fallback": bytes_too}, lowercase=True)
    words = ["İ", "ﬁ猫", "e\u0301\x01", "dogs’", "½", "<unk>", "Cat"]
    spans, text, start = [], "  ".join(words), 0
    for word in words:
        spans += [(start, start + len(word))] * len(preprocessing.word_tokens(word))
        start += len(word) + 2
    for (start, end), (first, last) in zip(token_spans(text, preprocessing), spans, strict=True):
        assert first <= start <= end <= last


@settings(max_examples=40)
@given(text=TEXTS)
def test_the_spans_of_subwords_are_in_order(text):
    with_bytes = reading({"byte_fallback": True}, drop_punctuation=True)
    for preprocessing in (reading(), with_bytes, Preprocessing("char", spaces=True)):
        spans = token_spans(text, preprocessing)
        bounds = [0, *(bound for span in spans for bound in span), len(text)]
        assert len(spans) == len(preprocessing.words(text)) and bounds == sorted(bounds)
