"""ARPA files, read and written, against the `kenlm` module."""

import gzip
import itertools
import math
import random
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.counts.arpa import reader as arpa
from depngram_torch.counts.arpa import writer as arpa_writer
from depngram_torch.counts.arpa.fields import Fields
from depngram_torch.counts.arpa.index import _sorted
from depngram_torch.counts.arpa.reader import read_arpa
from depngram_torch.counts.arpa.writer import format_arpa
from depngram_torch.counts.backoff import LN10
from depngram_torch.counts.kneser_ney import estimate, estimate_unsmoothed
from depngram_torch.errors import UserError
from depngram_torch.text.preprocessing import Preprocessing

CPU = torch.device("cpu")
# It lacks the suffixes of some N-grams, and has a weight above 1 and a no-break space in a word.
PRUNED = (Path(__file__).parents[1] / "data" / "pruned.arpa").read_text(encoding="utf-8")
FILES = Path(__file__).parents[1] / "data" / "arpa"
WORDS = ["tea", "or", "café", "1\u00a0000", "milk"]
SENTENCES = [list(words) for n in range(1, 5) for words in itertools.product(WORDS, repeat=n)]


@pytest.fixture(params=[12, 1 << 18])
def block(request, monkeypatch):
    """Small blocks end at every kind of place."""
    monkeypatch.setattr(arpa, "BLOCK_SIZE", request.param)


def written(folder, content, name="lm.arpa"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def log10_probs(model, vocabulary, sentences=SENTENCES):
    return (model.sentence_log_probs(vocabulary.encode(sentences)) / math.log(10)).tolist()


@pytest.fixture
def kenlm_scores(kenlm):
    def scores(path, sentences=SENTENCES):
        model = kenlm.Model(str(path))
        return pytest.approx([model.score(" ".join(words)) for words in sentences], rel=1e-5)

    return scores


def without_unk(text):
    text = text.replace("1=7", "1=6").replace("2=8", "2=7")
    return "".join(line for line in text.splitlines(keepends=True) if "<unk>" not in line)


@pytest.mark.parametrize("text", [PRUNED, without_unk(PRUNED), PRUNED.replace("<unk>", "<UNK>")])
def test_a_pruned_file_scores_as_in_kenlm(text, tmp_path, caplog, kenlm_scores):
    path = written(tmp_path, text)
    model, vocabulary = read_arpa(path, CPU)
    assert log10_probs(model, vocabulary) == kenlm_scores(path)
    assert ("has no <unk>" in caplog.text) == ("<unk>" not in text.lower())
    again = written(tmp_path, "".join(format_arpa(model, vocabulary)), "again.arpa")
    assert log10_probs(model, vocabulary) == kenlm_scores(again)


@pytest.mark.parametrize("order", [2, 3, 5])
def test_an_exported_model_scores_the_same_everywhere(order, tmp_path, monkeypatch, kenlm_scores):
    monkeypatch.setattr(arpa_writer, "BLOCK", 7)
    train = random.Random(0).sample([words for words in SENTENCES if "milk" not in words], 60)
    vocabulary = Vocabulary.count(train)
    model = estimate(vocabulary.encode(train), len(vocabulary), order, CPU)
    path = written(tmp_path, "".join(format_arpa(model, vocabulary)))
    assert log10_probs(model, vocabulary) == kenlm_scores(path)
    assert log10_probs(*read_arpa(path, CPU)) == kenlm_scores(path)


@pytest.mark.parametrize("order", [1, 6])
def test_unigrams_alone_and_empty_orders_survive_export(order, tmp_path, kenlm_scores):
    vocabulary = Vocabulary(WORDS)
    model = estimate(vocabulary.encode([["tea"], ["or"]]), len(vocabulary), order, CPU)
    path = written(tmp_path, "".join(format_arpa(model, vocabulary)))
    assert log10_probs(*read_arpa(path, CPU)) == pytest.approx(log10_probs(model, vocabulary))
    assert log10_probs(model, vocabulary) == kenlm_scores(path)


def test_zero_is_written_as_minus_99(tmp_path, kenlm_scores):
    vocabulary = Vocabulary(WORDS)
    model = estimate_unsmoothed(vocabulary.encode([["tea"]]), len(vocabulary), 2, CPU)
    path = written(tmp_path, "".join(format_arpa(model, vocabulary)))
    assert kenlm_scores(path, [["tea"], ["tea", "tea"]]) == [0, -99 + math.log10(0.5)]


def test_a_treebank_word_with_a_space_stays_one_word(tmp_path, kenlm_scores):
    train = [Preprocessing().sentence(["New York"]).tokens]
    vocabulary = Vocabulary.count(train)
    model = estimate(vocabulary.encode(train), len(vocabulary), 2, CPU)
    path = written(tmp_path, "".join(format_arpa(model, vocabulary)))
    assert log10_probs(model, vocabulary, train) == kenlm_scores(path, train)


SAVED_AS = {
    "gzip": gzip.compress(PRUNED.encode()),
    "utf-16": PRUNED.encode("utf-16"),
    "bom and crlf": PRUNED.replace("\n", "\r\n").encode("utf-8-sig"),
    "spaces": PRUNED.replace("\t", "  ").replace("=", " =  ").replace("\n", " \n"),
    "decomposed": unicodedata.normalize("NFD", PRUNED),
    "partly decomposed": PRUNED.replace("or café or", "or cafe\u0301 or"),
    "preamble": "Made on a Tuesday.\n\n" + PRUNED.rstrip(),
    "cr": PRUNED.replace("\n", "\r"),
    "exponents": PRUNED.replace("-0.625", "-6.25E-01").replace("\t0.125", "\t+.125"),
    "no blank lines": PRUNED.replace("\n\n", "\n"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_other_ways_of_saving_give_the_same_scores(form, tmp_path, block):
    model = read_arpa(written(tmp_path, SAVED_AS[form], "other"), CPU)
    assert log10_probs(*model) == log10_probs(*read_arpa(written(tmp_path, PRUNED), CPU))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\data\\", "data", r"no \\data\\ line"),
        ("ngram 2=8", "ngram 3=6", "line 3: expected 'ngram 2=COUNT'"),
        ("ngram 2=8", "ngram 2=7", "found 8 2-grams, not 7"),
        ("\\end\\", "", "cut short"),
        ("-0.5\ttea or", "-0,5\ttea or", "line 18: expected a log probability"),
        ("-0.5\ttea or\t-0.75", "-0.5\ttea", "line 18: expected a log probability"),
        ("-0.5\ttea or", "0.5\ttea or", "line 18: a log probability is above 0"),
        ("tea or\t-0.75", "tea or\tnan", "line 18: .* not a number"),
        ("-0.5\ttea or", "-0.5\ttea and", "line 18: 'and' is not a 1-gram"),
        ("ngram 2=8", "ngram 2=" + "9" * 18, "do not fit in memory"),
        ("\\3-grams:", "\\5-grams:", r"line 26: expected \\3-grams:"),
        ("\\data\\", "mmap lm http://kheafield.com/code\0", "KenLM's binary format"),
        ("\\data\\", "qARPA 4\n\\data\\", "compile-lm"),
        ("-0.5\ttea or", "-0.5\ttea\0 or", "line 18: this is not text in UTF-8"),
        ("</s>", "END", "lacks the 1-gram"),
    ],
)
def test_a_fault_is_named(old, new, message, tmp_path, block):
    with pytest.raises(UserError, match=message):
        read_arpa(written(tmp_path, PRUNED.replace(old, new)), CPU)


def ln_probs(path, lines, encoding=None):
    model, vocabulary = read_arpa(path, CPU, encoding)
    return model.sentence_log_probs(vocabulary.encode([line.split() for line in lines])).tolist()


def test_a_second_end_marker_is_read_as_kenlm_reads_it(caplog):
    found = ln_probs(FILES / "second-eos.arpa", ["the dog barks", "dog the cat"])
    assert found == pytest.approx([-1.957197, -7.713660])
    assert "'</s>' more than once" in caplog.text


@pytest.mark.parametrize(
    ("count", "line", "more"),
    [
        ("1=7", "-0.75\t</s>\n", "-2\t<UNK>\t-0.5\n"),
        ("1=7", "\\1-grams:\n", "-2\t<UNK>\t-0.5\n"),
        ("2=8", "-1.375\ttea tea\n", "-2\ttea or\t-0.25\n"),
        ("2=8", "-1.375\ttea tea\n", "-2\ttea tea\t-0.25\n"),
        ("2=8", "-1.375\ttea tea\n", "-2\t<UNK> <unk>\n"),
        ("4=2", "\\4-grams:\n", "-2\ttea or café or\n"),
    ],
)
def test_a_repeated_ngram_is_read_as_kenlm_reads_it(
    count, line, more, tmp_path, caplog, kenlm_scores
):
    text = PRUNED.replace(count, count[:2] + str(int(count[2]) + 1)).replace(line, line + more)
    path = written(tmp_path, text)
    assert log10_probs(*read_arpa(path, CPU)) == kenlm_scores(path)
    assert "as in KenLM" in caplog.text


def test_a_log_probability_just_above_zero_is_rounding(caplog):
    assert ln_probs(FILES / "positive.arpa", ["the dog barks"]) == [pytest.approx(-0.75 * LN10)]
    assert "line 17: a log probability is just above 0" in caplog.text


def test_iarpa_scores_as_the_file_that_irstlm_compiles_from_it(kenlm):
    lines = [*map(" ".join, itertools.product(["the", "dog", "cat", "sleeps", "fox"], repeat=3))]
    compiled = kenlm.Model(str(FILES / "irstlm-compiled.arpa"))
    expected = [compiled.score(line) * LN10 for line in lines]
    assert ln_probs(FILES / "irstlm.iarpa", lines) == pytest.approx(expected, rel=1e-5)


def test_iarpa_interpolates_at_every_order_and_across_gaps(tmp_path):
    found = ln_probs(written(tmp_path, "iARPA\n" + PRUNED), ["or tea"])
    # p = own + weight * p(shorter), from the 2-grams up; "<s> or" is absent.
    tea = 10**-0.4375 + 10 ** (-0.0625 - 0.625)
    end = 10**-0.6875 + 10**-0.1875 * (10**-1.0625 + 10 ** (-0.375 - 0.75))
    assert found == [pytest.approx(math.log(10 ** (-0.5 - 1) * tea * end))]


def test_a_legacy_encoding(caplog):
    line = b"n\xe1\xb9 k\xf9\xf2 \xf8eht\xe1".decode("iso8859-2")
    assert ln_probs(FILES / "latin2.arpa", [line], "iso8859-2") == [pytest.approx(-1.957197)]
    assert not caplog.text
    with pytest.raises(UserError, match=r"latin2\.arpa, line 9: .*encoding="):
        ln_probs(FILES / "latin2.arpa", [line])
    # The key names the input's encoding too, so it must leave a UTF-8 file alone.
    assert "café" in read_arpa(FILES.parent / "pruned.arpa", CPU, "cp1252")[1]


ODD_WORDS = [
    *("\\end\\", "\\", "-1.5", "nan", "#", "a\x0bb", "\x0c", "\x1c", "\x85", "\u2028"),
    *("\ufeffor", "\u3000", "ｔｅａ", "abcdefgh", "abcdefghi", "long" * 50),
]


@pytest.mark.parametrize("word", ODD_WORDS, ids=lambda word: ascii(word[:12]))
def test_any_word_that_kenlm_loads(word, tmp_path, kenlm, kenlm_scores):
    model, vocabulary = read_arpa(written(tmp_path, PRUNED.replace("tea", word)), CPU)
    renamed = [[word if w == "tea" else w for w in words] for words in SENTENCES]
    assert kenlm.Model(str(tmp_path / "lm.arpa")).order == 4
    assert log10_probs(model, vocabulary, renamed) == kenlm_scores(written(tmp_path, PRUNED))


def test_an_endless_line_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(arpa, "LONGEST_LINE", 1 << 19)
    with pytest.raises(UserError, match="line 2: the line is over"):
        read_arpa(written(tmp_path, gzip.compress(b"\\data\\\n" + b"a" * (1 << 21))), CPU)


def test_numbers_are_read_as_python_reads_them():
    chance = random.Random(0)
    numbers = [
        f"{chance.uniform(-12, 2) ** power:.{digits}{form}}"
        for digits, form, power, _ in itertools.product(range(21), "fge", (1, -3), range(5))
    ] + ["-1.", "-.5", "-inf", "0", "-0"]
    fields = Fields("\n".join([*numbers, ""]).encode())
    assert fields.numbers(fields.firsts).tolist() == pytest.approx(list(map(float, numbers)), 1e-14)


def test_keys_too_wide_to_pack_with_their_rows_are_sorted_too():
    keys = np.random.default_rng(0).integers(1 << 62, size=50).repeat(2) | np.arange(100) % 3
    ordered, rows = _sorted(keys.copy())
    assert (ordered.tolist(), rows.tolist()) == (sorted(keys), keys.argsort(kind="stable").tolist())


PIECES = [b"", b"\n", b"\t", b"-inf", b"inf", b"9", b"-1e300", b"1e29", b"<s>", b"<UNK>", b"\\"]
EDITS = st.tuples(
    st.integers(0, len(PRUNED)), st.integers(0, 12), st.sampled_from(PIECES) | st.binary(max_size=6)
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(EDITS, min_size=1, max_size=3))
def test_a_damaged_file_gives_scores_or_a_clear_error(tmp_path_factory, edits):
    content = PRUNED.encode()
    for start, length, piece in edits:
        content = content[:start] + piece + content[start + length :]
    try:
        model = read_arpa(written(tmp_path_factory.getbasetemp(), content), CPU)
    except UserError as error:
        assert "lm.arpa" in str(error)
    else:
        assert all(score < math.inf for score in log10_probs(*model, SENTENCES[:30]))
