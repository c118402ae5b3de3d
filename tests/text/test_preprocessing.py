import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.errors import UserError
from depngram_torch.text.preprocessing import Preprocessing, is_punctuation
from depngram_torch.text.vocabulary import UNK, Vocabulary


def tokens(text, **options):
    return " ".join(Preprocessing(**options).sentence(text).tokens)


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
        ("I can't, won’t and cannot.", "I ca n't , wo n’t and can not ."),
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
