"""Names that end in .csv or .xlsx, as input and as output, and other endings."""

import csv
import datetime
import json
import re
from functools import cache
from pathlib import Path

import openpyxl
import pytest
from xopen import xopen

from depngram_torch import save, train
from depngram_torch.cli.catalogue import TASKS
from depngram_torch.corpus.dataset import DataSettings, load_dataset
from depngram_torch.errors import UserError
from depngram_torch.io import workbooks
from depngram_torch.tasks import parse
from depngram_torch.tasks.output_formats import match_output_format

HEADER = ["item", "note", "offset", "text"]
ROWS = [
    ["007", "=1+1", "-3", "the dog barks"],
    ["8", '=HYPERLINK("#A1","top")', "-0.25", "=dog , again"],
    ["9", "#N/A", "1.50", "1984"],
]
TABLE_TASKS = [("task=surprisal", "per=row"), ("task=predict", "top=1"), ("task=score",)]


@cache
def model():
    return train(["the dog barks", "a cat , again", "in 1984"], "kneser_ney")


@pytest.fixture
def run(evaluate_cli):
    save(model(), "kn")
    with Path("in.csv").open("w", newline="") as file:
        csv.writer(file).writerows([HEADER, *ROWS])
    return lambda *keys: evaluate_cli("checkpoint=kn", *keys)


def read_csv(name, delimiter=","):
    with xopen(name, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


def read_workbook(name):
    rows = list(openpyxl.load_workbook(name).active.iter_rows())
    assert not {cell.data_type for row in rows for cell in row} & {"f", "e"}
    return [[cell.value for cell in row] for row in rows]


def workbook_of(**sheets):
    workbook = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return workbook


@pytest.mark.parametrize("keys", TABLE_TASKS)
def test_a_spreadsheet_has_the_users_text_as_text_and_our_numbers_as_numbers(keys, run):
    for name in ("out.tsv", "out.csv", "OUT.XLSX"):
        assert run(*keys, "input=in.csv", "field=text", f"output={name}").status == 0
    header, *exact = read_csv("out.tsv", "\t")
    assert [row[:4] for row in exact] == ROWS
    guarded = [[re.sub("^=", "'=", cell) for cell in row] for row in exact]
    assert read_csv("out.csv") == [header, *guarded]
    names, *cells = read_workbook("OUT.XLSX")
    assert names == header
    assert [row[:4] for row in cells] == [
        ["007", "=1+1", -3, "the dog barks"],
        [8, ROWS[1][1], -0.25, "=dog , again"],
        [9, "#N/A", "1.50", "1984"],
    ]
    assert [row[-1] for row in cells] == [float(row[-1]) for row in exact]
    assert [row[4] for row in cells] == [float(row[4]) for row in exact]


def test_scores_take_the_format_that_the_output_names(run):
    Path("in.jsonl").write_text('{"text": "the dog"}\n{"text": "", "id": "12", "tags": [1]}\n')
    Path("in.txt").write_text("the dog\n")
    expected = pytest.approx(float(model().log_probs(["the dog"])))
    run("task=score", "input=in.jsonl", "field=text", "output=out.xlsx")
    header, first, second = read_workbook("out.xlsx")
    assert header[:4] == ["text", "id", "tags", "log_prob"]
    assert (first[3], second[:4]) == (expected, [None, "12", "[1]", None])
    run("task=score", "input=in.txt", "output=out.csv.zst")
    header, (text, score) = read_csv("out.csv.zst")
    assert (header, text, float(score)) == (["text", "log_prob"], "the dog", expected)
    run("task=score", "input=in.csv", "field=text", "output=out.jsonl")
    assert json.loads(Path("out.jsonl").read_text().splitlines()[0])["item"] == "007"


def test_a_workbook_is_read_as_its_table_and_gets_its_cells_back(run):
    day = datetime.datetime(2024, 3, 1)
    rows = [["Regions"], [], ["Item", "day", "code", "text"], [7, day, "12", "the_x000D_\ndog"]]
    workbook = workbook_of(notes=[["Made in March"]], items=[*rows, [None, None, 0.5, "barks"]])
    workbook["items"].merge_cells("A4:A5")
    workbook["items"]["A4"].number_format = "000"
    workbook.save("in.xlsx")
    Path("same.csv").write_text("Item,day,code,text\n007,2024-03-01,12,the dog\n007,,0.5,barks\n")
    keys = "task=surprisal", "field=text", "group=[item]"
    assert run(*keys, "input=in.xlsx").out == run(*keys, "input=same.csv").out != ""
    run(*keys, "input=in.xlsx", "per=row", "output=out.xlsx")
    written = [row[:4] for row in read_workbook("out.xlsx")[1:]]
    assert written == [rows[-1], [7, None, 0.5, "barks"]]
    assert openpyxl.load_workbook("out.xlsx").active["A2"].number_format == "000"


def test_training_reads_a_workbook_and_refuses_one_without_a_field(tmp_path, caplog):
    path, workbook = str(tmp_path / "in.xlsx"), openpyxl.Workbook()
    for sheet in (workbook.active, workbook.create_sheet("more")):
        for row in (["id", "text"], [1, "a b"], [2, 1984]):
            sheet.append(row)
    workbook.save(path)
    data = load_dataset(DataSettings(path, field="text", holdout=0))
    assert [sentence.tokens for sentence in data.train] == [["a", "b"], ["1984"]]
    assert "and not more" in caplog.text
    for field in (None, "phrase", "2"):
        with pytest.raises(UserError, match="id, text"):
            load_dataset(DataSettings(path, field=field))
    Path(path).write_text("id,text\n")
    with pytest.raises(UserError, match=r"in\.xlsx cannot be read as a workbook"):
        load_dataset(DataSettings(path, field="text"))


@pytest.mark.parametrize(("limit", "size"), [("MOST_ROWS", 3), ("LONGEST_CELL", 20)])
def test_a_table_that_a_workbook_cannot_hold_is_refused(limit, size, run, monkeypatch):
    monkeypatch.setattr(workbooks, limit, size)
    done = run("task=score", "input=in.csv", "field=text", "output=out.xlsx")
    assert "write a .tsv file" in done.refusal and not list(Path().glob("out*"))


@pytest.mark.parametrize("task", TASKS)
def test_only_a_task_that_writes_a_table_takes_a_spreadsheets_name(task):
    writes_table = task in ("surprisal", "predict", "score", "expressions")
    for name in (
        "out.pdf",
        "out.xls",
        "out.xlsx.gz",
        *["out.xlsx", "o.CSV.gz"] * (not writes_table),
    ):
        with pytest.raises(UserError, match=f"output={name}"):
            match_output_format(task, None, name)
    for name in (None, "-", "out", "out.txt", "v1.2", *["out.xlsx", "out.csv"] * writes_table):
        match_output_format(task, None, name)


def test_an_ending_chooses_the_format_or_is_refused(run):
    assert match_output_format("parse", parse.Options(), "trees.html").format == "html"
    with pytest.raises(UserError, match="not a name for format=html"):
        match_output_format("parse", parse.Options(format="html"), "trees.conllu")
    assert "task=export cannot write .csv" in run("task=export", "output=lm.csv").refusal
    assert not Path("lm.csv").exists()
