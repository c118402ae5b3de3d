from itertools import pairwise
from unicodedata import normalize

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.text.alignment import token_spans
from depngram_torch.text.old_revisions import preprocessing_class
from depngram_torch.text.preprocessing import Preprocessing

PARTS = [*"ab.,'’“\"-1 \t\xa0\u2000\x01\x1cİé\u0301\u0323\u0958\u200d猫。ﬁ👍", "\u1112\u1161\u11ab"]
TEXTS = st.lists(st.sampled_from([*PARTS, "n't", "cannot", "<unk>", "..."]), max_size=12).map(
    "".join
)


def typed(text, **keys):
    return [text[start:end] for start, end in token_spans(text, Preprocessing(**keys))]


def letters(text):
    """Without what a tokenizer may discard or respell."""
    return sorted(
        c for c in normalize("NFD", text).replace("’", "'") if c > " " and not c.isspace()
    )


@pytest.mark.parametrize(
    ("tokenizer", "text", "expected"),
    [
        ("whitespace", " <s> s a\xa0b  s </s>", ["s", "a\xa0b", "s"]),
        ("treebank", "I cannot, cafe\u0301s", ["I", "can", "not", ",", "cafe\u0301s"]),
        ("moses", "a\x01b it’s it's", ["a\x01b", "it", "’s", "it", "'s"]),
        ("moses", "a DOTMULTI b", ["a", "DOTMULTI", "b"]),  # which Moses reads as a full stop
        (
            "char",
            "\u1112\u1161\u11ab e\u0301\u0958",
            ["\u1112\u1161\u11ab", "e\u0301", "\u0958", ""],
        ),
    ],
)
def test_spans_give_the_typed_forms(tokenizer, text, expected):
    assert typed(text, tokenizer=tokenizer) == expected


@pytest.mark.parametrize("revision", [1, 2, 3])
@pytest.mark.parametrize("tokenizer", ["whitespace", "moses", "treebank", "punctuation", "char"])
@settings(max_examples=40)
@given(text=TEXTS)
def test_spans_are_in_order_and_hold_their_own_words(tokenizer, revision, text):
    preprocessing = preprocessing_class(revision)(tokenizer)
    words, spans = preprocessing.words(text), token_spans(text, preprocessing)
    assert len(spans) == len(words)
    bounds = [0, *(bound for span in spans for bound in span), len(text)]
    assert bounds == sorted(bounds)
    assert not any(letters(text[start:end]) for start, end in list(pairwise(bounds))[::2])
    if not set(text) & set("\u0301\u0323\u0958"):  # marks may be reordered, or cut from a letter
        assert [letters(text[start:end]) for start, end in spans] == list(map(letters, words))
