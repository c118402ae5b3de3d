"""`task=expressions`: its table, its page, and the text that it reads."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from depngram_torch import load, train
from tests.diagrams.test_html import Markup
from tests.expressions.texts import planted

MARKUP = '"><script>x</script>'
LINES = [f"turn x{n} off" for n in range(12)] + planted({f"{MARKUP} =sum": 8}, others=100)


@pytest.fixture
def expressions(train_cli, evaluate_cli):
    Path("text.txt").write_text("\n".join(LINES))
    keys = "data.holdout=0 model.direction=right train.iterations=1 hydra.run.dir=run"
    assert train_cli("data.train=text.txt", *keys.split()).status == 0
    return lambda *keys: evaluate_cli("checkpoint=run", "task=expressions", *keys)


def test_the_table_the_json_and_python_agree(expressions):
    entries = load("run").expressions(iter(LINES))
    assert {entry["expression"] for entry in entries} == {"turn … off", f"{MARKUP} =sum"}
    as_json = expressions("input=text.txt", "format=json").out
    assert list(map(json.loads, as_json.splitlines())) == entries
    header, *rows = csv.reader(expressions("input=text.txt").out.splitlines(), delimiter="\t")
    assert header[:3] == ["expression", "count", "score"]
    assert [row[:3] for row in rows] == [
        [entry["expression"], str(entry["count"]), f"{entry['score']:.2f}"] for entry in entries
    ]


def test_a_csv_file_for_a_spreadsheet_has_commas_and_the_same_cells(expressions):
    with_tabs = list(csv.reader(expressions().out.splitlines(), delimiter="\t"))
    expressions("output=list.csv", "spreadsheet=true")
    with Path("list.csv").open(encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == with_tabs


def test_the_page_marks_the_words_and_keeps_text_as_text(expressions):
    page = expressions("input=text.txt", "format=html", f"word='{MARKUP}'", "examples=3").out
    markup = Markup(page)
    tags = [tag for tag, _ in markup.elements]
    assert (tags.count("details"), tags.count("mark"), tags.count("script")) == (1, 6, 0)
    assert not any({"src", "href"} & set(attributes) for _, attributes in markup.elements)
    assert {f"{MARKUP} =sum", "right dependents"} <= set(markup.texts)
    assert 'class="arc forward"' in page


def test_without_input_it_reads_the_training_text(expressions):
    assert expressions().out == expressions("input=text.txt").out
    Path("text.txt").write_text("\n".join(LINES[1:]))
    assert "has changed" in expressions().refusal
    Path("text.txt").unlink()
    assert "input=FILE" in expressions().refusal


def test_held_out_lines_count_too_from_any_directory(train_cli, evaluate_cli, monkeypatch):
    shutil.copy(Path(__file__).parents[1] / "data" / "faults" / "expressions-holdout.txt", "text")
    train_cli("data.train=text", "model.order=2", "train.iterations=1", "hydra.run.dir=run")
    monkeypatch.chdir("run")
    found = evaluate_cli("checkpoint=.", "task=expressions", "min_count=3", "format=json").out
    counts = {e["expression"]: e["count"] for e in map(json.loads, found.splitlines())}
    assert counts["at dawn"] == 17


def test_a_run_from_python_has_no_training_text_to_read(evaluate_cli, monkeypatch):
    monkeypatch.setattr("depngram_torch.corpus.dataset.demo_lines", lambda: iter(LINES[:50]))
    train(LINES, iterations=1, folder="run")
    assert "input=FILE" in evaluate_cli("checkpoint=run", "task=expressions").refusal


def test_a_treebanks_own_trees_and_lemmas_count_on_request(expressions):
    lines = [
        f"{('take', 'took')[n % 2]} {' '.join(f'x{n}{c}' for c in 'abcdef')} off" for n in range(8)
    ]
    rows = []
    for words in map(str.split, lines + planted({}, others=100)):
        for number, word in enumerate(words, 1):
            head = 1 if word == "off" else number - 1
            rows.append(
                f"{number}\t{word}\t{word.replace('took', 'take')}\t_\t_\t_\t{head}\tdep\t_\t_"
            )
        rows.append("")
    Path("trees.conllu").write_text("\n".join(rows))

    def found(*keys):
        out = expressions(
            "input=trees.conllu", "format=json", "gaps=true", "min_count=4", *keys
        ).out
        return [(own["expression"], own["count"]) for own in map(json.loads, out.splitlines())]

    assert found("keep=true") == [("take … off", 8)]
    assert found("keep=[head]")[0][1] == 4
    assert not found("keep=[lemma]")  # the model's trees are chains, in which the two are far apart
    assert "no head or lemma to keep" in expressions("keep=true").refusal
