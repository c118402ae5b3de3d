import bz2
import codecs
import gzip
import io
import lzma
import os
import random
import re
import sys
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.errors import UserError
from depngram_torch.io import files
from depngram_torch.io.files import read_lines
from tests.io.pipes import piped

LINES = ["the dog barks", "", "café 犬 𝄞", "a\u2028b\x85c\x0cd"]
TEXT = "\n".join(LINES) + "\n"
SAVED = {
    "clean": TEXT.encode(),
    "mark": TEXT.encode("utf-8-sig"),
    "marks joined by cat": b"".join(line.encode("utf-8-sig") + b"\n" for line in LINES),
    "utf-16-le": codecs.BOM_UTF16_LE + TEXT.encode("utf-16-le"),
    "utf-16-be": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "no last newline": TEXT[:-1].encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "two gzip members": gzip.compress(TEXT[:5].encode()) + gzip.compress(TEXT[5:].encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "gzip of utf-16 and crlf": gzip.compress(TEXT.replace("\n", "\r\n").encode("utf-16")),
}


@pytest.fixture
def saved(tmp_path):
    def save(data):
        path = tmp_path / "données d'été"
        path.write_bytes(data)
        return path

    return save


@pytest.mark.parametrize("kind", SAVED)
def test_a_file_reads_like_the_clean_one(kind, saved, caplog):
    assert list(read_lines(saved(SAVED[kind]))) == LINES
    assert not caplog.records


@pytest.mark.parametrize("kind", SAVED)
def test_a_pipe_that_gives_a_few_bytes_at_a_time_reads_like_the_clean_file(kind):
    with piped(SAVED[kind], step=7):
        assert list(read_lines("-")) == LINES


@pytest.mark.parametrize("end", [b"\n", b"\r\n"])
def test_a_line_comes_out_of_a_pipe_that_stays_open(end, monkeypatch):
    reading, writing = os.pipe()
    os.set_blocking(reading, False)  # reading too far then ends the stream, and cannot hang
    with io.BufferedReader(io.FileIO(reading)) as source, io.FileIO(writing, "w") as sink:
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=source))
        lines = read_lines("-")
        for line in ["a", "", "b c"]:
            sink.write(line.encode() + end)
            assert next(lines) == line


def test_a_line_may_span_many_chunks(saved):
    line = "é " * 1_000_000
    assert list(read_lines(saved(f"a\n{line}\nb".encode()))) == ["a", line, "b"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("schöne Grüße", "cp1252"), ("māte lasa", "cp1257"), ("これ は 本 です", "cp932")],
)
def test_a_code_page_is_refused_until_it_is_named(text, encoding, saved):
    path = saved(f"one\r\ntwo\r\n{text}\r\n".encode(encoding))
    with pytest.raises(UserError, match=r"données d'été, line 3: .*encoding="):
        list(read_lines(path))
    assert list(read_lines(path, encoding)) == ["one", "two", text]


def test_utf16_without_a_mark_is_refused_until_it_is_named(saved):
    path = saved(TEXT.encode("utf-16-be"))
    for encoding in (None, "utf-16"):
        with pytest.raises(UserError, match=r"line 1: .*encoding="):
            list(read_lines(path, encoding))
    assert list(read_lines(path, "utf-16-be")) == LINES


def test_a_stray_byte_late_in_utf8_names_its_line(saved):
    path = saved("café\n".encode() + b"plain\n" * 100_000 + b"sch\xf6n\n")
    with pytest.raises(UserError, match="line 100002: this is not text in UTF-8"):
        list(read_lines(path))


def test_a_mark_overrules_the_named_encoding(saved):
    assert list(read_lines(saved(TEXT.encode("utf-16")), "cp1252")) == LINES


@pytest.mark.parametrize("encoding", ["klingon", "base64"])
def test_an_unknown_encoding_is_named(encoding, saved):
    with pytest.raises(UserError, match=f"encoding={encoding} is unknown"):
        list(read_lines(saved(b"a\n"), encoding))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (random.Random(0).randbytes(5000), "binary"),
        (b"\x7fELF\x02\x01\x01" + bytes(100), "binary"),
        (b"a line with\n\0 one zero\n", "line 2: .*encoding="),
        (b"\x28\xb5\x2f\xfdabc", "damaged"),
        (SAVED["gzip"][:-9], "cut short"),
        (SAVED["bzip2"][:-9], "cut short"),
        (SAVED["xz"][:-9], "cut short"),
        (SAVED["gzip"][:12] + bytes(40), "damaged"),
        (SAVED["utf-16-le"][:-1], "line 4: this is not text in UTF-16"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_gets_one_line(data, cause, saved):
    with pytest.raises(UserError, match=rf"\A.*données.*{cause}.*\Z"):
        list(read_lines(saved(data)))


@pytest.mark.parametrize(
    ("name", "cause"), [("", "is a folder"), ("gone", "does not exist"), ("x" * 999, "too long")]
)
def test_a_path_that_is_no_file_gets_one_line(name, cause, tmp_path):
    with pytest.raises(UserError, match=rf"\A.*{re.escape(str(tmp_path))}.*{cause}.*\Z"):
        list(read_lines(tmp_path / name))


@settings(derandomize=True, deadline=None, database=None)
@given(st.text("ab é犬\r\n"), st.sampled_from(["utf-8", "utf-16", "utf-32"]), st.integers(4, 9))
def test_lines_match_pythons_universal_newlines(text, encoding, step):
    expected = [line.removesuffix("\n") for line in io.StringIO(text, newline=None)]
    with piped(text.encode(encoding), step):
        assert list(read_lines("-")) == expected


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_line_past_the_limit_is_refused_before_its_end_is_read(pack, monkeypatch):
    monkeypatch.setattr(files, "LONGEST_LINE", 1000)
    with piped(pack(("é" * 1000 + "\n").encode() * 3)):
        assert len(list(read_lines("-"))) == 3
    # The byte at the end would be an error of its own.
    with (
        piped(pack(("a\n" + "é" * 1200).encode() + b"\xff")),
        pytest.raises(UserError, match=r"line 2: the line is over the limit"),
    ):
        list(read_lines("-"))
