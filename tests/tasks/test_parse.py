"""The parse task gives one entry for each line, whatever the line."""

import io
import math
import re

import conllu
import pytest

import depngram_torch
from depngram_torch.corpus.conll import read_conll
from depngram_torch.errors import UserError
from depngram_torch.tasks.parse import Options, write_parses

TRAIN = ["the dog barks", "the cat sleeps", "a dog sleeps", "dogs bark"] * 3
LINES = ["", "The DOG barks", "a " * 9, "Zebras & gnus", "", "dog"]


def trained(kind):
    model = depngram_torch.train(TRAIN, kind, dev=TRAIN[:2], test=TRAIN[:2], iterations=1)
    model.length_limit = 8
    return model


@pytest.fixture(scope="module")
def model():
    return trained("depngram")


def written(model, form, lines=LINES, **options):
    chunks = [[model.preprocessing.sentence(text, line)] for line, text in enumerate(lines, 1)]
    out = io.StringIO()
    too_long = write_parses(model, chunks, out, "input", Options(form, **options))
    return out.getvalue(), too_long


@pytest.mark.parametrize("decode", ["viterbi", "mbr"])
def test_conllu_holds_each_line_and_its_tree(model, decode, caplog):
    text, too_long = written(model, None, decode=decode)
    blocks = conllu.parse(text)
    assert [block.metadata["sent_id"] for block in blocks] == list("123456")
    assert [[row["form"] for row in block] for block in blocks] == [x.split() for x in LINES]
    heads = [[row["head"] for row in block if row["head"] is not None] for block in blocks]
    assert heads == [tree.heads for tree in model.parse(LINES, decode)]
    assert too_long == 1
    assert "line 3: 9 words" in caplog.text


def test_text_holds_each_line(model):
    entries = written(model, "text")[0].split("\n\n")[:-1]
    assert [entry.splitlines()[0].split()[1:] for entry in entries] == [x.split() for x in LINES]


@pytest.mark.parametrize("lines", [LINES, []])
def test_html_is_one_page_that_needs_nothing_else(model, lines):
    page, _ = written(model, "html", lines)
    assert page.count("<!DOCTYPE html>") == page.count("</html>") == 1
    assert re.findall(r"line (\d)<", page) == list("123456")[: len(lines)]
    assert not re.search(r"<script|<link|src=|href=|url\(", page)


def test_each_chunk_is_written_before_the_next_is_read(model):
    out = io.StringIO()

    def chunks():
        for count in range(3):
            assert out.getvalue().count("sent_id") == count
            yield model.read(["a dog"])

    write_parses(model, chunks(), out, "input", Options())
    assert out.getvalue().count("sent_id") == 3


def test_a_model_with_links_writes_text_and_refuses_conllu():
    model = trained("headword")
    text, too_long = written(model, None)
    assert (text.count("\n\n"), text.count("# unparsed"), too_long) == (6, 3, 1)
    page, _ = written(model, "html")
    assert page.count('class="arc plain"') == text.count(" -- ") > 0
    with pytest.raises(UserError, match="format=text"):
        written(model, "conllu")


def test_the_best_trees_are_numbered_with_their_probabilities(model):
    blocks = conllu.parse(written(model, None, top=3)[0])
    ids = ["1", "2-1", "2-2", "2-3", "3", "4-1", "4-2", "4-3", "5", "6-1"]
    assert [block.metadata["sent_id"] for block in blocks] == ids
    assert blocks[4].metadata["unparsed"] == "past the length limit"
    for block, tree in zip(blocks[1:4], model.best_parses(LINES, 3)[1], strict=True):
        assert [row["head"] for row in block] == tree.heads
        share = math.exp(tree.log_prob - tree.sentence_log_prob)
        assert float(block.metadata["tree_posterior"]) == pytest.approx(share, rel=0.01)
    assert "# tree = 3  P(S, tree)" in written(model, "text", top=3)[0]


def test_each_chunk_draws_its_own_trees(model):
    text, _ = written(model, "text", ["x y z x y z"] * 2, samples=5)
    entries = text.split("\n\n")[:-1]
    assert len(entries) == 10 and entries[:5] != entries[5:]
    assert text == written(model, "text", ["x y z x y z"] * 2, samples=5)[0]


@pytest.mark.parametrize(
    "options",
    [
        {"top": 0},
        {"top": 2, "samples": 2},
        {"samples": 2, "decode": "mbr"},
        {"keep": True, "top": 2},
        {"corrections": "mine.conllu", "samples": 2},
        {"keep_placeholders": False},
    ],
)
def test_options_that_conflict_are_refused(options):
    with pytest.raises(UserError, match=next(iter(options))):
        Options(**options)


@pytest.mark.parametrize("sort", ["confidence", "-confidence"])
def test_sorting_orders_by_confidence_with_unparsed_entries_last(model, sort):
    blocks = conllu.parse(written(model, None, sort=sort)[0])
    assert [block.metadata["sent_id"] for block in blocks[3:]] == list("135")
    expected = [tree.confidence for tree in model.parse(LINES) if tree.heads]
    shown = [float(block.metadata["confidence"]) for block in blocks[:3]]
    assert shown == pytest.approx(sorted(expected, reverse=sort[0] == "-"), abs=1e-4)
    assert len(set(shown)) == 3


@pytest.mark.parametrize("form", ["conllu", "text", "html"])
def test_unparsed_entries_can_be_left_out(model, form):
    text, too_long = written(model, form, drop_unparsed=True)
    assert ("unparsed = " not in text, "unparsed: " not in text, too_long) == (True, True, 1)
    assert text.count("confidence") == 3


def completed(model, heads, labels, **options):
    rows = enumerate(zip(heads, labels, strict=True), 1)
    lines = [f"{n}\ta\t_\tX\t_\t_\t{head}\t{label}\t_\t_" for n, (head, label) in rows]
    out, chunks = io.StringIO(), [list(read_conll(lines, "input", model.preprocessing))]
    write_parses(model, chunks, out, "input", Options(keep=True, **options))
    return [(row["head"], row["deprel"]) for row in conllu.parse(out.getvalue())[0]]


def test_corrections_outlive_a_sentence_that_cannot_be_parsed(model):
    links = completed(model, "2________", ["det", *"________"])
    assert links == [(2, "det")] + [(None, "_")] * 8


def test_placeholders_are_filled_on_request(model, caplog):
    caplog.set_level("INFO")
    assert completed(model, "20", ["det", "dep"]) == [(2, "det"), (0, "dep")]
    assert "keep_placeholders=false" in caplog.text
    filled = completed(model, "20", ["det", "dep"], keep_placeholders=False)
    assert filled == [(2, "det"), (0, "root")]


def test_keeping_a_draft_or_plain_text_points_to_corrections(model, caplog):
    completed(model, "20", ["det", "root"])
    assert "corrections=" not in caplog.text
    completed(model, "20", ["dep", "dep"], keep_placeholders=False)
    assert "looks like a draft" in caplog.text
    written(model, None, keep=True)
    assert "nothing to keep; give your trees as corrections=" in caplog.text
