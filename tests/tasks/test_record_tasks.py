import csv
import gzip
import io
import json
import math
from functools import cache
from itertools import pairwise
from pathlib import Path

import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch import save, train
from depngram_torch.errors import UserError
from depngram_torch.io import files
from depngram_torch.text.preprocessing import Preprocessing
from tests.io.pipes import piped
from tests.text.sentence_pieces import stored

TEXT = ["The dog barks.", "The dogs bark, don't they?", "A cat can't bark.", "犬が走る。"] * 2
READINGS = ["whitespace", "moses", "treebank", "punctuation", "char", "spaces", "sentencepiece"]
REGIONS = [
    {"item": "007", "note": "NA", "words": "The dog,"},
    {"item": "007", "note": "", "words": "can’t"},
    {"item": "007", "note": "1.50", "words": "meow."},
    {"item": "8", "note": 'a "b"\tc', "words": "A cat barks."},
]


@cache
def model_of(reading="treebank", order=3, **keys):
    others = {"spaces": {"tokenizer": "char", "spaces": True}}
    if reading == "sentencepiece":
        others[reading] = {"tokenizer": reading, "pieces": stored(byte_fallback=True)}
    preprocessing = Preprocessing(**others.get(reading, {"tokenizer": reading}), **keys)
    model = train(list(map(preprocessing.sentence, TEXT)), "kneser_ney", order=order)
    model.preprocessing = preprocessing
    return model


@pytest.fixture
def run(evaluate_cli):
    save(model_of(), "kn")
    return lambda *words: evaluate_cli("checkpoint=kn", *words)


def write_csv(name, rows, **options):
    with Path(name).open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), **options)
        writer.writeheader()
        writer.writerows(rows)


def read_back(text, sep="\t"):
    frame = pandas.read_csv(io.StringIO(text), sep=sep, dtype=str, keep_default_na=False)
    return frame.to_dict("records")


def bits_of(rows):
    return [float(row["bits"]) for row in rows]


PARTS = [*"  .,’“-1\xa0\x01\nİ\u0301犬。ﬁ", "The", "dog", "can't", "cannot", "<unk>", "a-\nb"]
CELLS = st.lists(st.sampled_from(PARTS), max_size=6).map("".join)


@pytest.mark.parametrize("reading", READINGS)
@settings(max_examples=25)
@given(rows=st.lists(st.tuples(st.sampled_from("ab"), CELLS), max_size=5), data=st.data())
def test_tokens_words_and_rows_have_the_same_bits_and_keep_their_columns(reading, rows, data):
    harsh = dict.fromkeys(["lowercase", "drop_punctuation", "numbers"], data.draw(st.booleans()))
    keys = {
        "group": data.draw(st.sampled_from([False, "item"])),
        "split_sentences": data.draw(st.booleans()),
    }
    if keys["group"]:
        keys["order_by"] = "n"
    if keys["split_sentences"] or not keys["group"]:  # then a line break is a space only by row
        rows = [(item, text.replace("\n", " ")) for item, text in rows]
    records = [{"n": f"00{n}", "item": item, "text": text} for n, (item, text) in enumerate(rows)]
    tokens, words, whole = (
        list(model_of(reading, **harsh).surprisal_table(records, "text", per, **keys))
        for per in ("token", "word", "row")
    )
    assert [{key: row[key] for key in ("n", "item", "text")} for row in whole] == records
    for row in whole:
        if row["text"].isascii():
            assert math.isnan(row["bits"]) == (not row["text"].strip())
        for table in (tokens, words):
            own = [r for r in table if r["n"] == row["n"] and r["word"] != "</s>"]
            assert all(r["item"] == row["item"] for r in own)
            assert sum(bits_of(own)) == pytest.approx(0 if math.isnan(row["bits"]) else row["bits"])
            assert sum(r["unknown"] for r in own) == row["unknown"]
        typed = "".join(r["word"] for r in words if r["n"] == row["n"] and r["word"] != "</s>")
        assert "".join(typed.replace("-", "").split()) == "".join(
            row["text"].replace("-", "").split()
        )


@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("drop", [False, True])
def test_a_typed_word_costs_what_it_adds_to_the_words_before_it(reading, drop):
    model = model_of(reading, lowercase=True, drop_punctuation=drop)
    typed = ["The", "“dog”,", "—", "can’t", "cafe\u0301", "ﬁ猫", "bark."]
    prefixes = [" ".join(typed[:n]) for n in range(len(typed) + 1)]
    totals = [float(bits[:-1].sum()) for bits in model.surprisals(prefixes)]
    *rows, end = model.surprisal_table(prefixes[-1:], per="word")
    assert [row["word"] for row in rows] == typed and end["word"] == "</s>"
    assert bits_of(rows) == pytest.approx([b - a for a, b in pairwise(totals)])


@pytest.mark.parametrize("reading", ["char", "spaces", "sentencepiece"])
def test_regions_of_a_script_without_spaces_are_joined_without_one(reading):
    model = model_of(reading)
    rows = model.surprisal_table([{"r": "犬が"}, {"r": "走る。"}], "r", "row", group=[])
    whole, first = (float(bits[:-1].sum()) for bits in model.surprisals(["犬が走る。", "犬が"]))
    assert bits_of(rows) == pytest.approx([first, whole - first])


def test_a_story_with_a_word_on_each_row_is_split_into_sentences(caplog):
    sentences = ["The dog barks.", "A cat can't bark."]
    records = [{"story": 1, "word": word} for word in " ".join(sentences).split()]
    model = model_of()
    rows = model.surprisal_table(records, "word", "row", "story", split_sentences=True)
    apart = [row for row in model.surprisal_table(sentences, per="word") if row["word"] != "</s>"]
    assert bits_of(rows) == pytest.approx(bits_of(apart))
    assert "No record" not in caplog.text


@pytest.mark.parametrize("per", ["token", "word", "row"])
@pytest.mark.parametrize("source", ["regions.csv", "-"])
def test_the_command_gives_pythons_rows_for_each_model(per, source, evaluate_cli):
    models = {"kn": model_of(), "chars": model_of("char")}
    for name, model in models.items():
        save(model, name)
    write_csv("regions.csv", REGIONS, delimiter=";")
    keys = "checkpoint=[kn,chars]", "task=surprisal", "field=words", "group=[item]", f"per={per}"
    with piped(Path("regions.csv").read_bytes()):
        done = evaluate_cli(*keys, f"input={source}")
    expected = [
        {key: f"{v:.6f}" if key == "bits" else str(v) for key, v in row.items()} | {"model": name}
        for name, model in models.items()
        for row in model.surprisal_table(REGIONS, "words", per, "item")
    ]
    assert (done.status, read_back(done.out)) == (0, expected)
    assert done.out.startswith(
        "item\tnote\twords\tmodel\tbits" if per == "row" else "item\tnote\tmodel"
    )


def test_json_values_come_back_as_typed_and_own_columns_give_way(run):
    Path("in").write_text('{"t": "dog", "bits": 1.50}\n{"t": "cat", "more": [true], "bits": null}')
    first, second = read_back(run("task=surprisal", "input=in", "field=t", "per=row").out)
    assert list(first) == ["t", "bits", "more", "bits_2", "unknown"]
    assert (first["bits"], second["bits"], second["more"]) == ("1.50", "", "[true]")


def test_a_key_that_comes_after_a_pipes_header_is_not_lost_in_silence(run, monkeypatch):
    monkeypatch.setattr("depngram_torch.corpus.chunks.CHUNK_SENTENCES", 1)
    with piped(b'{"t": "dog"}\n{"t": "cat", "more": 1}\n'):
        done = run("task=surprisal", "input=-", "field=t", "output=out")
    assert "line 2: more came after the header" in done.refusal


@pytest.mark.parametrize(
    ("other", "same"), [(" é1 ", True), ("e\u03011", True), ("É1", False), ("é1.", False)]
)
def test_a_label_that_is_spelt_otherwise_is_joined_or_named(other, same, run):
    rows = [{"c": "é1", "a": "The dog", "b": "dog The"}, {"c": other, "a": "barks.", "b": "bark"}]
    write_csv("in", rows)
    regions = run("task=surprisal", "input=in", "field=a", "group=c")
    pairs = run("task=pairs", "input=in", "good=a", "bad=b", "by=c")
    assert len(json.loads(pairs.out)["groups"]) == (1 if same else 2)
    assert (f"line 3: c is {other!r} here and 'é1' earlier" in pairs.err) != same
    assert regions.out.count("</s>") == 1 if same else "spell the two alike" in regions.refusal


@pytest.mark.parametrize("task", ["surprisal", "score"])
def test_no_cell_for_a_spreadsheet_is_a_formula(task, evaluate_cli):
    save(model_of("whitespace"), "kn")
    cells = ["=1+1", "+1", "@SUM(A1)", "-A1"]
    write_csv("in", [{"=x": cell, "n": "-0.5", "text": cell} for cell in cells], delimiter="\t")
    keys = "checkpoint=kn", f"task={task}", "input=in", "field=text"
    column, step = ("word", 2) if task == "surprisal" else ("text", 1)
    exact = read_back(evaluate_cli(*keys).out)[::step]
    assert [(row["=x"], row[column]) for row in exact] == [(cell, cell) for cell in cells]
    evaluate_cli(*keys, "spreadsheet=true", "output=out")
    safe = read_back(Path("out").read_text(encoding="utf-8"))[::step]
    assert [(r["'=x"], r["n"], r[column]) for r in safe] == [
        (f"'{c}", "-0.5", f"'{c}") for c in cells
    ]


@pytest.mark.parametrize(
    "keys",
    [
        ("checkpoint=[kn,kn]", "task=surprisal", "per=token"),
        ("checkpoint=kn", "task=surprisal", "per=row"),
        ("checkpoint=kn", "task=predict"),
    ],
)
def test_a_csv_file_for_a_spreadsheet_has_commas_and_the_same_cells(keys, evaluate_cli):
    save(model_of("whitespace"), "kn")
    write_csv("in", [{"id": "007", "text": 'the dog , "old"'}, {"id": "a\tb", "text": "barks"}])
    keys = *keys, "input=in", "field=text"
    exact = read_back(evaluate_cli(*keys).out)
    evaluate_cli(*keys, "output=out.csv")
    with Path("out.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.DictReader(file)) == exact != []


@pytest.mark.parametrize("task", ["surprisal", "predict", "score"])
def test_a_spreadsheet_with_semicolons_gets_them_back_with_decimal_commas(task, evaluate_cli):
    save(model_of("whitespace"), "kn")
    Path("commas").write_text("id,text\nv1.2,the dog .\n")
    Path("semicolons").write_text("id;text\nv1.2;the dog .\n")
    for name in ("commas", "semicolons"):
        files = f"input={name}", f"output={name}.csv"
        evaluate_cli("checkpoint=kn", f"task={task}", "field=text", *files)
    expected = pandas.read_csv("commas.csv")
    assert (expected.dtypes == "float64").any() and set(expected["id"]) == {"v1.2"}
    assert pandas.read_csv("semicolons.csv", sep=";", decimal=",").equals(expected)


def test_documents_come_back_as_typed_with_their_scores(run):
    lines = [
        '{"id": 1.10, "text": "The dog barks.\\n\\nA zebra\\ud83d."}',
        '{"text": " "}',
        "broken",
        '{"text": 3.5, "words": "mine"}',
        '{"other": 1e400}',
    ]
    Path("in.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    done = run("task=score", "input=in.gz", "field=text", "output=out.gz")
    assert done.status == 1 and "line 3" in done.err and "line 5" in done.err
    written = gzip.decompress(Path("out.gz").read_bytes()).decode().splitlines()
    del lines[2]
    assert all(new.startswith(old[:-1]) for old, new in zip(lines, written, strict=True))
    first, blank, number, other = scored = list(map(json.loads, written))
    log_prob = float(model_of().log_probs(["The dog barks.", "A zebra\ufffd."]).sum())
    assert (first["log_prob"], first["words"], first["oov"]) == (pytest.approx(log_prob), 8, 2)
    assert first["perplexity"] == pytest.approx(math.exp(-log_prob / 8))
    assert blank["log_prob"] is blank["perplexity"] is other["perplexity"] is None
    assert (number["words"], number["words_2"]) == ("mine", 1)
    in_python = model_of().score_records(map(json.loads, lines), field="text")
    assert scored == [pytest.approx(record, abs=1e-5) for record in in_python]


def test_a_table_of_documents_keeps_its_delimiter_and_a_long_one_gets_nulls(run):
    write_csv("in", REGIONS, delimiter=";")
    done = run("task=score", "input=in", "field=words", "length_limit=3")
    rows = read_back(done.out, ";")
    assert [{key: row[key] for key in REGIONS[0]} for row in rows] == REGIONS
    assert float(rows[0]["log_prob"]) == pytest.approx(float(model_of().log_probs(["The dog,"])))
    assert (done.status, rows[-1]["perplexity"], rows[-1]["words_2"]) == (1, "", "4")
    assert "line 5" in done.err


def test_every_task_reads_a_field_and_refuses_a_table_without_one(run):
    write_csv("in", REGIONS)
    Path("plain").write_text("\n".join(row["words"] for row in REGIONS), encoding="utf-8")
    assert run("input=in", "field=words").out == run("input=plain").out != ""
    predicted = read_back(run("task=predict", "input=in", "field=words").out)
    plain = read_back(run("task=predict", "input=plain").out)
    assert [{key: row[key] for key in plain[0]} for row in predicted] == plain
    for task in ("task=perplexity", "task=predict"):
        assert "item, note, words" in run(task, "input=in").refusal
    assert len(run("task=score", "input=in", "input_format=text").out.split()) == 5


def test_python_refuses_what_is_not_records():
    with pytest.raises(UserError, match="add field=, with one of item"):
        list(model_of().surprisal_table(REGIONS))
    with pytest.raises(UserError, match="use one of item, note, words"):
        model_of().score_records(REGIONS, field="text")
    with pytest.raises(UserError, match="to_dict"):
        model_of().score_records(pandas.DataFrame(REGIONS), field="words")


def test_pairs(run):
    good, bad = "The dog barks.", "barks dog The."
    rows = [(good, bad, "x"), (bad, good, "x"), (good, bad, "y"), ("A yak.", "A gnu.", "y")]
    write_csv("in", [dict(zip("abc", row, strict=True)) for row in [*rows, (good, "", "y")]])
    done = run("task=pairs", "input=in", "good=a", "bad=b", "by=c")
    x = {"pairs": 2, "accuracy": 0.5, "ties": 0, "with_unknown": 0}
    y = {"pairs": 2, "accuracy": 0.75, "ties": 1, "with_unknown": 1}
    total = {"pairs": 4, "accuracy": 0.625, "ties": 1, "with_unknown": 1, "skipped": 1}
    assert json.loads(done.out) == total | {"groups": {"x": x, "y": y}}
    assert done.status == 1 and "line 6" in done.err
    assert "use one of a, b, c" in run("task=pairs", "input=in", "good=a", "bad=d").refusal


@pytest.mark.parametrize(
    ("trained", "typed", "word", "keys"),
    [
        ("we ca n't go , now .", "We can't go, now.", "can't", "tokenizer=treebank lowercase=true"),
        ("we can 't go .", "we can't go .", "can't", "tokenizer=moses"),
        ("we can't go , now . ca n't", "we can't go, now.", "go,", "tokenizer=punctuation"),
        ("犬 が 走 る", "犬が走る", "犬が走る", "tokenizer=char"),
    ],
)
def test_a_tokenizer_that_does_not_match_is_named(trained, typed, word, keys, evaluate_cli):
    save(train([trained], "kneser_ney"), "kn")
    Path("in").write_text(typed, encoding="utf-8")
    warning = evaluate_cli("checkpoint=kn", "input=in").err
    assert repr(word) in warning and f"Add {keys}," in warning
    done = evaluate_cli("checkpoint=kn", "input=in", *keys.split())
    assert json.loads(done.out)["oov"] == 0 and not done.err


def test_a_warning_names_the_model_that_it_is_about(evaluate_cli):
    save(model_of(), "kn")
    save(train(["the dog barks ."], "kneser_ney"), "plain")
    Path("in").write_text("The dog barks.")
    done = evaluate_cli("checkpoint=[kn,plain]", "task=surprisal", "input=in")
    assert "in (for plain) is not written" in done.err and "(for kn)" not in done.err


def test_predictions_come_back_beside_their_records(run):
    write_csv("in", [{"item": "007", "start": "The dog"}, {"item": "NA", "start": "A"}])
    rows = read_back(run("task=predict", "input=in", "field=start", "top=1").out)
    found = [(row["item"], row["start"], row["word"]) for row in rows]
    assert found == [("007", "The dog", "barks"), ("NA", "A", "cat")]


@pytest.mark.parametrize("reading", ["spaces", "sentencepiece"])
def test_samples_of_subwords_are_written_as_text(reading, evaluate_cli):
    save(model_of(reading, order=8), "kn")
    lines = evaluate_cli("checkpoint=kn", "task=sample", "count=20").out.splitlines()
    assert set(lines) & set(TEXT) and "▁" not in "".join(lines)


def test_a_hybrid_leaves_out_what_its_chart_cannot_number(evaluate_cli):
    save(train(TEXT, "hybrid", iterations=1), "hybrid")
    Path("in").write_text("The dog barks.\n" + "a " * 500_001 + "\nThe dog barks.\n")
    done = evaluate_cli("checkpoint=hybrid", "task=score", "input=in", "length_limit=600000")
    first, second, third = done.out.split()
    assert first == third != second == "nan"
    assert done.status == 1 and "line 2" in done.err and "at most 450,000 words" in done.err


def test_one_unknown_title_is_no_sign_of_another_tokenizer(run):
    Path("in").write_text("The Ms. dog barks.")
    save(train(["the ms . dog barks ."], "kneser_ney", data={"lowercase": True}), "kn")
    assert "tokenizer=" not in run("input=in", "tokenizer=treebank").err


@pytest.mark.parametrize("split", ["false", "true"])
def test_a_line_over_the_limit_loses_no_other(split, run, monkeypatch):
    monkeypatch.setattr(files, "LONGEST_LINE", 100)
    Path("in").write_text("The dog barks.\n" + "a " * 99 + "\nThe dog barks.\n")
    done = run("task=score", "input=in", f"split_sentences={split}")
    first, second, third = done.out.split()
    assert first == third != second == "nan"
    assert done.status == 1 and "line 2" in done.err


@pytest.mark.parametrize("task", ["score", "perplexity", "surprisal"])
def test_a_line_that_exhausts_the_memory_loses_no_other(task, run, monkeypatch):
    kind = type(model_of())
    scores = kind._token_scores

    def limited(self, corpus):
        if corpus.lengths.max() > 300:
            raise MemoryError
        return scores(self, corpus)

    monkeypatch.setattr(kind, "_token_scores", limited)
    Path("in").write_text("The dog barks.\n" + "a " * 400 + "\nA cat.\n")
    done = run(f"task={task}", "input=in")
    assert done.out == run(f"task={task}", "input=in", "length_limit=300").out != ""
    assert done.status == 1 and "line 2: 400 words need more memory" in done.err


@pytest.mark.parametrize("lost", [None, "run.json", "metrics.json"])
def test_a_test_set_that_was_cut_short_is_refused(lost, evaluate_cli):
    train(TEXT, "kneser_ney", test=TEXT, folder="run")
    if lost:
        Path("run", lost).unlink()
    assert evaluate_cli("checkpoint=run").status == 0
    test_set = Path("run/test.jsonl")
    test_set.write_bytes(b"".join(test_set.read_bytes().splitlines(keepends=True)[:-1]))
    assert "test.jsonl is truncated" in evaluate_cli("checkpoint=run").refusal
