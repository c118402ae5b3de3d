import json
import shutil
from unicodedata import normalize

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sacremoses import NonbreakingPrefixes

from depngram_torch import load, train
from depngram_torch.corpus.dataset import DataSettings, build_dataset
from depngram_torch.corpus.vocabulary import UNK, Vocabulary
from depngram_torch.errors import UserError
from depngram_torch.text.languages import language_code
from depngram_torch.text.old_revisions import preprocessing_class
from depngram_torch.text.preprocessing import Preprocessing, is_punctuation


def tokens(text, revision=3, **options):
    return " ".join(preprocessing_class(revision)(**options).sentence(text).tokens)


def test_only_ascii_white_space_parts_words():
    words = ["a\xa0b", "c\u3000d", "e\x1cf\x85g"]
    assert Preprocessing().sentence(" \t\v\f".join(words)).words == words


def test_words_keep_their_spelling():
    sentence = Preprocessing(lowercase=True).sentence("Cafe\u0301 NOIR")
    assert (sentence.words, sentence.tokens) == (["Cafe\u0301", "NOIR"], ["café", "noir"])


def test_an_unchanged_line_is_stored_once():
    first, second = (Preprocessing().sentence(f"the {word}") for word in ("dog", "cat"))
    assert first.words is first.tokens and first.words[0] is second.words[0]


def test_a_list_is_unwrapped_but_not_tokenised():
    assert tokens(["<s>", "Can't", "", "</s>"], tokenizer="treebank", lowercase=True) == "can't"


@pytest.mark.parametrize("given", [None, 3, [1, 2], b"a b"])
def test_a_sentence_that_is_not_text_is_refused(given):
    with pytest.raises(UserError, match="a string or a list of strings"):
        Preprocessing().sentence(given)


def test_unk_is_unknown_and_inner_tags_are_words():
    sentence = Preprocessing().sentence("<s> <unk> </L> </s> </R> </s>")
    vocabulary = Vocabulary.count([sentence.tokens])
    assert vocabulary.words[3:] == ["</L>", "</R>"]
    assert vocabulary.encode([sentence.tokens]).ids.tolist() == [UNK, 3, UNK, 4]


@pytest.mark.parametrize("tokenizer", ["whitespace", "moses", "treebank", "char"])
def test_every_tokenizer_keeps_unk_and_accents_and_unwraps(tokenizer):
    assert tokens("<s> e\u0301 <unk> b </s>", tokenizer=tokenizer) == "é <unk> b"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I can't, won’t and cannot.", "I ca n't , wo n't and can not ."),
        ("I CAN'T SEE JOHN'S O'CLOCK", "I CA N'T SEE JOHN 'S O'CLOCK"),
        ("shouldn't've gonna the boys'", "should n't 've gon na the boys '"),
        ('"Mr. J. Li (U.S.) paid $1,000.50!"', '" Mr. J. Li ( U.S. ) paid $ 1,000.50 ! "'),
        ("a well-known e-mail--sent...", "a well - known e-mail -- sent ..."),
        ("see http://a.example/b, AT&T", "see http://a.example/b , AT&T"),
    ],
)
def test_treebank_tokens(text, expected):
    assert tokens(text, tokenizer="treebank") == expected
    assert tokens(expected, tokenizer="treebank") == expected


@settings(derandomize=True, deadline=None, database=None)
@given(st.text("aNnt's.-1 ,(’_@"))
def test_treebank_tokens_lose_no_character(text):
    assert "".join(Preprocessing("treebank").sentence(text).words) == text.replace(" ", "")


def test_moses_tokens_are_not_escaped_and_follow_the_language():
    assert tokens('"Tom & I can\'t."', tokenizer="moses") == '" Tom & I can \'t . "'
    assert tokens("l'eau", tokenizer="moses", language="fr") == "l' eau"


def test_moses_takes_a_very_long_line():
    assert tokens("a dog, " * 5000, tokenizer="moses") == ("a dog , " * 5000).strip()


def test_char_tokens():
    assert tokens("犬が 走る。", tokenizer="char") == "犬 が 走 る 。"


def test_numbers_become_n_after_lower_casing():
    text = "In 1984 -3.5 1,000 10:30 １２ 3rd B52 one -"
    assert tokens(text, numbers=True, lowercase=True) == "in N N N N N 3rd b52 one -"


def test_punctuation_is_dropped_from_plain_text_by_its_characters():
    sentence = Preprocessing(drop_punctuation=True).sentence("`` 5 % , ca n't -LRB- $ ... 。")
    assert (sentence.tokens, sentence.kept) == (["5", "%", "ca", "n't", "$"], [2, 3, 5, 6, 8])


@pytest.mark.parametrize(
    ("word", "tag", "expected"),
    [
        ("*", "PUNCT", True),
        ("<", "-LRB-", True),
        ("/", "SYM", False),
        ("'", "POS", False),
        ("、", "特殊-読点", True),
        ("犬", "名詞", False),
    ],
)
def test_a_known_tag_decides_what_is_punctuation(word, tag, expected):
    assert is_punctuation(word, tag) is expected


def test_an_unknown_tokenizer_is_refused():
    with pytest.raises(UserError, match=r"data\.tokenizer=spacy .*moses"):
        Preprocessing(tokenizer="spacy")


@pytest.mark.parametrize("language", ["en", "fr", "de"])
def test_moses_takes_a_curly_apostrophe_for_a_straight_one(language):
    text = "I can't see l'homme, the dogs' bones or the 1990's"
    curly, straight = (
        tokens(t, tokenizer="moses", language=language) for t in (text.replace("'", "’"), text)
    )
    assert curly == straight


def test_revision_2_keeps_curly_quotation_marks():
    assert tokens("‘I can’t go’", tokenizer="moses", revision=2) == "‘ I can 't go ’"
    assert tokens("“won’t”", tokenizer="treebank", revision=2) == "“ wo n’t ”"


@pytest.mark.parametrize("tokenizer", ["moses", "treebank", "punctuation"])
@pytest.mark.parametrize(
    ("curly", "straight"),
    [
        ("They didn’t cut the state’s budget.", "They didn't cut the state's budget."),
        ("‘I can’t go’", "'I can't go'"),
        ("““No,”” she said… „so“ — «oui»", '""No,"" she said... "so" -- "oui"'),
        ("didnʼt didn´t didn′t didn＇t well‑fed", "didn't didn't didn't didn't well-fed"),
    ],
)
def test_typography_changes_no_token_and_stays_in_the_words(tokenizer, curly, straight):
    assert tokens(curly, tokenizer=tokenizer) == tokens(straight, tokenizer=tokenizer)
    assert "".join(Preprocessing(tokenizer).words(curly)) == curly.replace(" ", "")


def test_moses_splits_off_the_quotes_around_a_line():
    assert tokens("‘I can’t go’", tokenizer="moses") == "' I can 't go '"


def test_a_model_of_curly_text_knows_a_decoders_straight_word():
    model = train(["I can’t go"], "kneser_ney", data={"tokenizer": "treebank"})
    assert model.word_id("n't") == model.word_id("n’t") != UNK
    assert tokens("can’t") == "can’t" and tokens("’", tokenizer="char") == "’"


def test_punctuation_tokens():
    expected = "\" I can't pay John's $ 1,000.50 ... ( well - fed )"
    assert (
        tokens("\"I can't pay John's $1,000.50...(well-fed)", tokenizer="punctuation") == expected
    )


@pytest.mark.parametrize("tokenizer", ["moses", "treebank", "punctuation"])
@pytest.mark.parametrize(
    "word",
    [
        "می\u200cروم",
        "ශ්\u200dරී",
        "हिन्दी",
        "ọ̀rọ̀",
        "за́мок",
        "ที่นี่",
        "שָׁלוֹם",
        "co\xadop",
        "한국어",
        "👩🏽\u200d💻",
        "❤️",
        "aʭ",
    ],
)
def test_marks_and_joiners_stay_in_their_word(tokenizer, word):
    sentence = Preprocessing(tokenizer).sentence(f"({word}), ⯑ {word}!")
    assert sentence.words == ["(", word, ")", ",", "⯑", word, "!"]


@given(st.text("a1ʭ⯑❤ .,\u0301\u200c\u200d\ufe0f한🇫"), st.sampled_from(["moses", "treebank"]))
def test_keeping_marks_loses_no_character(text, tokenizer):
    words = Preprocessing(tokenizer).sentence(text).words
    assert "".join(words) == normalize("NFC", text).replace(" ", "")


@pytest.mark.parametrize("language", ["tr", "az", "Turkish", "tr_TR"])
def test_turkish_has_two_letters_i(language):
    preprocessing = DataSettings(lowercase=True, language=language).preprocessing
    assert preprocessing.sentence("İyi I\u0307yi Işık").tokens == ["iyi", "iyi", "ışık"]
    assert tokens("It", lowercase=True) == "it"


@pytest.mark.parametrize("language", ["french", "FR", "fra", "fre", "fr-CA", "fr_FR.UTF-8"])
def test_a_language_may_be_named_in_any_usual_way(language):
    preprocessing = DataSettings(tokenizer="moses", language=language).preprocessing
    assert preprocessing.sentence("l'homme").tokens == ["l'", "homme"]


def test_every_name_that_moses_knows_keeps_its_rules():
    for name, code in NonbreakingPrefixes().available_langs.items():
        assert language_code(name) == code


@pytest.mark.parametrize(
    ("language", "remedy"), [("frnch", "mean fr "), ("xx", "such as en"), ("", "such as en")]
)
def test_what_is_no_language_is_refused(language, remedy):
    with pytest.raises(UserError, match=remedy):
        build_dataset(["a"], None, None, DataSettings(language=language))


def test_a_language_without_moses_rules_gets_a_warning(caplog):
    settings = DataSettings(tokenizer="moses", language="Persian", holdout=0)
    assert len(build_dataset(["من می\u200cروم"], None, None, settings).train[0]) == 2
    [warning] = caplog.messages
    assert "no rules for data.language=fa" in warning


def test_a_stored_model_reads_text_as_it_was_trained_to(tiny_path, tmp_path):
    folder = shutil.copytree(tiny_path.parent / "saved/format1/kneser_ney", tmp_path / "model")
    header = json.loads((folder / "model.json").read_text())
    for language, text, expected in [
        ("tr", "Işık can’t a\u200cb", "işık can ’ t a \u200c b"),
        ("french", "l'homme", "l ' homme"),
    ]:
        header["preprocessing"] |= {"tokenizer": "moses", "lowercase": True, "language": language}
        (folder / "model.json").write_text(json.dumps(header))
        assert load(folder).preprocessing.sentence(text).tokens == expected.split(" ")
