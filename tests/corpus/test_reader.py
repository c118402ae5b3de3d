import sys
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.corpus.reader import read_sentences
from depngram_torch.errors import UserError
from depngram_torch.text.preprocessing import Preprocessing
from tests.io.pipes import piped

OPTIONS = st.builds(
    Preprocessing,
    tokenizer=st.sampled_from(["whitespace", "treebank", "char", "moses"]),
    lowercase=st.booleans(),
    drop_punctuation=st.booleans(),
    numbers=st.booleans(),
)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


def read(text, **options):
    with piped(text.encode()):
        return list(read_sentences("-", Preprocessing(**options)))


@pytest.mark.parametrize(
    "line",
    [
        "le café noir",
        "\tle  café\t\tnoir ",
        unicodedata.normalize("NFD", "le café noir"),
        "<s> le café noir </s>",
        " <s>le café noir</s>\t",
    ],
)
def test_a_line_reads_like_the_clean_one(line):
    assert [s.tokens for s in read(line)] == [["le", "café", "noir"]]


def test_no_line_is_dropped_or_shifted():
    sentences = read("\n# a tag\n \t\na b\n<s> </s>\n\n")
    assert [s.words for s in sentences] == [[], ["#", "a", "tag"], [], ["a", "b"], [], []]
    assert [s.line for s in sentences] == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    "line", ["1 2 3 4 5 6 7 8 9 10", "1\tis\tthe\tfirst\tof\tten\twords\ton\tthis\tline", "1"]
)
def test_text_that_starts_with_a_number_is_not_conll(line):
    assert [s.words for s in read(line)] == [line.split()]


@pytest.mark.parametrize("first", [b"a\n", b"1\ta\t_\t_\t_\t_\t0\troot\t_\t_\n\n"])
def test_a_sentence_does_not_wait_for_the_next(first):
    with piped(first * 2, step=len(first)):
        assert next(read_sentences("-", Preprocessing())).words == ["a"]
        assert sys.stdin.buffer.tell() == len(first)


def test_an_empty_file_is_an_error_but_an_empty_pipe_is_not(tmp_path):
    (tmp_path / "none.txt").touch()
    with pytest.raises(UserError, match=r"none\.txt is empty"):
        list(read_sentences(tmp_path / "none.txt", Preprocessing()))
    assert read("") == []


@seeded
@given(
    st.sampled_from([b"", b"a\n", b"\xff\xfe", b"\x1f\x8b", b"\xfd7zXZ\0", b"BZh91AY&SY"]),
    st.binary(),
    st.sampled_from([None, "cp1252", "shift_jis", "utf-16", "utf-8-sig", "iso2022_jp"]),
)
def test_any_bytes_give_sentences_or_a_one_line_error(start, data, encoding):
    with piped(start + data):
        try:
            sentences = list(read_sentences("-", Preprocessing(), encoding))
        except UserError as error:
            assert "standard input" in str(error) and "\n" not in str(error)
        else:
            assert [s.line for s in sentences] == list(range(1, len(sentences) + 1))


@seeded
@given(st.lists(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\n"))), OPTIONS)
def test_any_text_gives_one_sentence_a_line(lines, preprocessing):
    with piped("".join(f"{line}\n" for line in lines).encode()):
        sentences = list(read_sentences("-", preprocessing))
    assert len(sentences) == len(lines)
    for sentence in sentences:
        assert len(sentence.words) == len(sentence.tokens)
        for token in sentence.tokens:
            assert token.encode().split() == [token.encode()]
            assert unicodedata.is_normalized("NFC", token)
