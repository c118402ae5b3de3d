"""ARPA files, read and written, against the `kenlm` module."""

import gzip
import itertools
import math
import random
import unicodedata
from pathlib import Path

import kenlm
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.counts import arpa_writer
from depngram_torch.counts.arpa import read_arpa
from depngram_torch.counts.arpa_writer import format_arpa
from depngram_torch.counts.kneser_ney import estimate, estimate_unsmoothed
from depngram_torch.errors import UserError
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.vocabulary import Vocabulary

CPU = torch.device("cpu")
# It lacks the suffixes of some N-grams, and has a weight above 1 and a no-break space in a word.
PRUNED = (Path(__file__).parents[1] / "data" / "pruned.arpa").read_text(encoding="utf-8")
WORDS = ["tea", "or", "café", "1\u00a0000", "milk"]
SENTENCES = [list(words) for n in range(1, 5) for words in itertools.product(WORDS, repeat=n)]


def written(folder, content, name="lm.arpa"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def log10_probs(model, vocabulary, sentences=SENTENCES):
    return (model.sentence_log_probs(vocabulary.encode(sentences)) / math.log(10)).tolist()


def kenlm_scores(path, sentences=SENTENCES):
    model = kenlm.Model(str(path))
    return pytest.approx([model.score(" ".join(words)) for words in sentences], rel=1e-5)


def without_unk(text):
    text = text.replace("1=7", "1=6").replace("2=8", "2=7")
    return "".join(line for line in text.splitlines(keepends=True) if "<unk>" not in line)


@pytest.mark.parametrize("text", [PRUNED, without_unk(PRUNED), PRUNED.replace("<unk>", "<UNK>")])
def test_a_pruned_file_scores_as_in_kenlm(text, tmp_path, caplog):
    path = written(tmp_path, text)
    model, vocabulary = read_arpa(path, CPU)
    assert log10_probs(model, vocabulary) == kenlm_scores(path)
    assert ("has no <unk>" in caplog.text) == ("<unk>" not in text.lower())
    again = written(tmp_path, "".join(format_arpa(model, vocabulary)), "again.arpa")
    assert log10_probs(model, vocabulary) == kenlm_scores(again)


@pytest.mark.parametrize("order", [2, 3, 5])
def test_an_exported_model_scores_the_same_everywhere(order, tmp_path, monkeypatch):
    monkeypatch.setattr(arpa_writer, "BLOCK", 7)
    train = random.Random(0).sample([words for words in SENTENCES if "milk" not in words], 60)
    vocabulary = Vocabulary.count(train)
    model = estimate(vocabulary.encode(train), len(vocabulary), order, CPU)
    path = written(tmp_path, "".join(format_arpa(model, vocabulary)))
    assert log10_probs(model, vocabulary) == kenlm_scores(path)
    assert log10_probs(*read_arpa(path, CPU)) == kenlm_scores(path)


@pytest.mark.parametrize("order", [1, 6])
def test_unigrams_alone_and_empty_orders_survive_export(order, tmp_path):
    vocabulary = Vocabulary(WORDS)
    model = estimate(vocabulary.encode([["tea"], ["or"]]), len(vocabulary), order, CPU)
    path = written(tmp_path, "".join(format_arpa(model, vocabulary)))
    assert log10_probs(*read_arpa(path, CPU)) == pytest.approx(log10_probs(model, vocabulary))


def test_zero_is_written_as_minus_99(tmp_path):
    vocabulary = Vocabulary(WORDS)
    model = estimate_unsmoothed(vocabulary.encode([["tea"]]), len(vocabulary), 2, CPU)
    path = written(tmp_path, "".join(format_arpa(model, vocabulary)))
    assert kenlm_scores(path, [["tea"], ["tea", "tea"]]) == [0, -99 + math.log10(0.5)]


def test_a_treebank_word_with_a_space_stays_one_word(tmp_path):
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
    "preamble": "Made on a Tuesday.\n\n" + PRUNED.rstrip(),
    "no blank lines": PRUNED.replace("\n\n", "\n"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_other_ways_of_saving_give_the_same_scores(form, tmp_path):
    model = read_arpa(written(tmp_path, SAVED_AS[form], "other"), CPU)
    assert log10_probs(*model) == kenlm_scores(written(tmp_path, PRUNED))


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
        ("</s>", "END", "lacks the 1-gram"),
    ],
)
def test_a_fault_is_named(old, new, message, tmp_path):
    with pytest.raises(UserError, match=message):
        read_arpa(written(tmp_path, PRUNED.replace(old, new)), CPU)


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
