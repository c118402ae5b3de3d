import csv
import gzip
import io
import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from depngram_torch.corpus.dataset import DataSettings, build_dataset, load_dataset
from depngram_torch.errors import UserError
from depngram_torch.io import files
from depngram_torch.io.record_files import FileRecords

CLEAN = 'item,condition,sentence\n007,NA,"Well, no."\n2,b,Dogs bark.\n'
ROWS = [
    {"item": "007", "condition": "NA", "sentence": "Well, no."},
    {"item": "2", "condition": "b", "sentence": "Dogs bark."},
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, field="sentence", format=None):
    Path("input").write_bytes(content.encode() if isinstance(content, str) else content)
    lines = files.read_lines("input", skip_long=True)
    records = FileRecords(lines, "input", [field], format)
    return [record.values | {field: records.text(record, field)} for record in records]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        pytest.param(gzip.compress(CLEAN.encode()), id="gzip"),  # its bytes hold the time
        "sep=;\nitem;condition;sentence\n007;NA;Well, no.\n2;b;Dogs bark.",
        "item\tcondition\tsentence\n007\tNA\tWell, no.\n\t\t\n2\tb\tDogs bark.\n",
        f"The sentence list, version 2,\n,,\n\n{CLEAN},,\n",
        f"sentence,,\n{CLEAN}",
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n2", "\nitem,condition,sentence\n2"),
        '"item" "condition" "sentence"\n"007" "NA" "Well, no."\n"2" "b" "Dogs bark."\n',
        "\n" + "\n\n".join(map(json.dumps, ROWS)),
    ],
)
def test_a_table_reads_alike_however_it_was_saved(content, caplog):
    assert read(content) == ROWS
    assert not caplog.messages


def test_a_header_is_not_read_as_a_row():
    with pytest.raises(UserError, match="has a header; give field as one of item, condition"):
        read(CLEAN, "3")


def test_the_row_numbers_of_rs_write_table_get_a_column():
    content = '"item" "sentence"\n"1" 7 "Well, no."\n"2" 8 "Dogs bark."\n'
    rows = [list(row.items()) for row in read(content)]
    assert rows[0] == [("", "1"), ("item", "7"), ("sentence", "Well, no.")] and len(rows) == 2


@pytest.mark.parametrize(
    "content", ['sentence\n"Hello\nthere"\n', 'item,sentence\n1,"\n1,Hello\n1,"\n']
)
def test_quotation_marks_that_may_swallow_rows_are_refused_until_the_format_is_named(content):
    with pytest.raises(UserError, match=r"line 2: a quote joins .*input_format=csv"):
        read(content)
    assert len(read(content, format="csv")) == 1
    assert len(read('item,sentence\n1,"Hello,\nand so, goodbye"\n')) == 1


CELLS = st.text('a1 ,;\t"\n', max_size=6)


@given(st.lists(st.tuples(CELLS, CELLS), max_size=4), st.sampled_from(",;"))
def test_what_the_csv_module_writes_is_read_back(rows, delimiter):
    rows = [("1", *row) for row in rows]
    saved = io.StringIO()
    csv.writer(saved, delimiter=delimiter, lineterminator="\n").writerows([("n", "a", "b"), *rows])
    records = FileRecords(saved.getvalue().split("\n"), "input", ["a"], "csv")
    assert [tuple(record.values.values()) for record in records] == rows


def test_quotes_in_a_tsv_that_a_script_wrote_are_text():
    words = ['"Come', "here,", 'now."', '"No," he said', 'a "b"']
    content = "word\tn\n" + "".join(f"{word}\t1\n" for word in words) + '"two\nlines"\t1\n'
    assert [row["word"] for row in read(content, "word")] == [*words, "two\nlines"]


def test_a_lone_column_keeps_its_commas():
    assert read('text\nWell, no.\n"Yes, now."', "text") == [
        {"text": "Well, no."},
        {"text": "Yes, now."},
    ]


def test_columns_without_a_header_have_numbers():
    assert read("1\tthe dog\n2\ta cat\n", "2") == [
        {"1": "1", "2": "the dog"},
        {"1": "2", "2": "a cat"},
    ]


@pytest.mark.parametrize("format", [None, "kaldi"])
def test_kaldis_text(format):
    expected = [{"id": "rec1-a", "text": "the bill"}, {"id": "rec1-b", "text": ""}]
    assert read("rec1-a the bill\nrec1-b\n", "text", format) == expected


@pytest.mark.parametrize(
    ("bad", "fault"),
    [
        (b'3,c,"not closed', "quote"),
        (b"3,c,one, too many", "4 cells for 3 columns"),
        (b"3,c," + b"a" * 200, "over the limit"),
    ],
)
def test_a_bad_row_is_named_and_loses_no_other(bad, fault, caplog, monkeypatch):
    monkeypatch.setattr(files, "LONGEST_LINE", 100)
    header, rows = CLEAN.encode().split(b"\n", 1)
    assert read(b"\n".join([header, bad, rows])) == ROWS
    [warning] = caplog.messages
    assert "input, line 2" in warning and fault in warning


@pytest.mark.parametrize("bad", [b"3,c,\xe9", b"3,c,a\0b"])
def test_a_row_that_is_not_text_is_refused(bad):
    with pytest.raises(UserError, match=r"input, line 4: .*encoding="):
        read(CLEAN.encode() + bad)


@pytest.mark.parametrize("bad", ['{"sentence": "cut sh', "[1]", "[" * 9999, "oops"])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_bad_json_line_is_named_and_loses_no_other(bad, place, caplog):
    lines = list(map(json.dumps, ROWS))
    lines.insert(place, bad)
    assert read("\n".join(lines)) == ROWS
    [warning] = caplog.messages
    assert f"input, line {place + 1}" in warning


@pytest.mark.parametrize(
    ("content", "field", "message"),
    [
        (CLEAN, "phrase", "use one of item, condition, sentence"),
        (CLEAN, "NA", "use one of item, condition, sentence"),
        (json.dumps(ROWS[0]), "text", "use one of item, condition, sentence"),
        (json.dumps(ROWS, indent=1), "sentence", "not JSON Lines"),
        ("", "text", "input is empty"),
        ("a,a,b\n1,2,3", "a", "several columns called a"),
        ("this text is plain\nso is this", "text", "no header with the field text"),
    ],
)
def test_a_field_that_is_not_there_is_refused(content, field, message):
    with pytest.raises(UserError, match=message):
        read(content, field)


@pytest.mark.parametrize("content", ["item,sentence\n", "item,sentence\n1,\n2, \n"])
def test_a_field_with_no_text_gets_a_warning(content, caplog):
    read(content)
    assert caplog.messages == ["No record of input has any text in sentence."]


def test_training_reads_a_list_of_files_of_any_kind(caplog):
    Path("a.jsonl").write_text('{"text": "a b\\n\\nc"}\n{"text": null}\nbroken\n')
    Path("b.csv").write_text("id,text\n1,d e\n")
    Path("c.txt").write_text("f g\n")
    settings = DataSettings(("a.jsonl", "b.csv", "c.txt"), field="text", holdout=0)
    assert [" ".join(s.tokens) for s in load_dataset(settings).train] == ["a b", "c", "d e", "f g"]
    assert "a.jsonl, line 3" in caplog.text and "c.txt has no field text" in caplog.text
    with pytest.raises(UserError, match="no header with the field text"):
        load_dataset(DataSettings("c.txt", field="text"))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("b.csv", "phrase\nthe dog barks\n"),
        ("b.tsv", "der Hund bellt.\tthe dog barks.\n"),
        ("b.txt", "phrase;gloss\nthe dog;der Hund\n"),
        ("b.txt", '{"phrase": "the dog"}\n'),
        ("b.txt", "[\n[1, 2]\n]\n"),
        ("b.jsonl", '"the dog"\n"a cat"\n'),
    ],
)
def test_a_training_file_of_records_without_the_field_is_refused(name, content):
    Path("a.csv").write_text("id,text\n1,d e\n")
    Path(name).write_text(content)
    with pytest.raises(UserError, match=name):
        load_dataset(DataSettings(("a.csv", name), field="text"))


def test_training_takes_dictionaries():
    data = build_dataset(ROWS, None, None, DataSettings(field="sentence", holdout=0))
    assert [s.tokens for s in data.train] == [["Well,", "no."], ["Dogs", "bark."]]
