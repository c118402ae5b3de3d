"""The manual's examples run as written and in order, and print what it shows under them.

A model is trained on the whole demo corpus where its output is shown, else on its first lines.
"""

import gzip
import io
import json
import re
import shlex
import shutil
from functools import cache
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

import pytest

from depngram_torch import train
from depngram_torch.corpus import dataset, demo
from tests import python_reference
from tests.conftest import Finished
from tests.contract import SENTENCES

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
DOCS = sorted(ROOT.glob("docs/**/*.md"))
# A command, fenced or indented, or a block of Python; and its output, if that comes next.
EXAMPLE = re.compile(
    r"(?:^ *(?:echo (?P<piped>.*) \| *)?python (?P<script>train|evaluate)\.py\b(?P<rest>.*)$"
    r"|^```python\n(?P<code>(?s:.*?))^```)"
    r"(?=(?:(?:\n```)?\n\n```text\n(?P<shown>(?s:.*?))^```)?)",
    re.MULTILINE,
)
RUN = re.compile(r"runs/[\w-]+")
NUMBER = re.compile(r"(-?\d[\d,]*(?:\.\d+)?)")
TIME_OR_MEMORY = re.compile(r"[\d.]+ (?:s|GB)\b")
# Public corpora are under data/. The GPU and the parallel launcher have tests of their own.
NOT_HERE = re.compile(r"=data/|/launcher=|device=cuda")
SET_UP = re.compile(r"python3 -m venv |pip install |tensorboard ")


def examples(page):
    """Those that need no outside data, directly or through the run that they load."""
    absent = set()
    for found in EXAMPLE.finditer(page.read_text("utf-8").replace("\\\n", " ")):
        runs = set(RUN.findall(found[0]))
        if NOT_HERE.search(found[0]) or runs & absent:
            absent |= runs
        else:
            yield found


@cache
def short_demo():
    return [line for line in islice(demo.demo_lines(), 700) if len(line) < 60]


def is_same_line(shown, printed):
    """The same words, and numbers within 1%, or within the rounding of the shown ones."""
    ours, theirs = (
        NUMBER.split(" ".join(TIME_OR_MEMORY.sub("", line).split())) for line in (shown, printed)
    )
    if ours[::2] != theirs[::2]:
        return False
    for number, other in zip(ours[1::2], theirs[1::2], strict=True):
        decimals = len(number.partition(".")[2])
        value, expected = (float(text.replace(",", "")) for text in (other, number))
        if value != pytest.approx(expected, rel=0.01, abs=max(0.5 * 10**-decimals, 1e-3)):
            return False
    return True


def is_same_output(shown, printed):
    """Line for line. A shown line of three dots stands for any lines."""
    if not shown:
        return not printed
    if shown[0].strip() == "...":
        return any(is_same_output(shown[1:], printed[i:]) for i in range(len(printed) + 1))
    first_agrees = bool(printed) and is_same_line(shown[0], printed[0])
    return first_agrees and is_same_output(shown[1:], printed[1:])


def lines_of(text):
    return [line for line in text.splitlines() if line.strip()]


@pytest.fixture(scope="module")
def train_once(tmp_path_factory):
    """Trains, or copies the run of an earlier page's like command."""
    done = {}

    def run(train_cli, words, is_shown=True):
        named = [word for word in words if word.startswith("hydra.run.dir=")]
        if not named:
            return train_cli(*words)
        folder = named[0].partition("=")[2]
        key = is_shown, *(word for word in words if word not in named)
        if key not in done:
            finished = train_cli(*words)
            assert finished.status == 0, finished.err
            copy = shutil.copytree(folder, tmp_path_factory.mktemp("run") / "copy")
            done[key] = finished, folder, copy
        finished, first, copy = done[key]
        shutil.copytree(copy, folder, dirs_exist_ok=True)
        return Finished(0, *(text.replace(first, folder) for text in (finished.out, finished.err)))

    return run


@pytest.fixture
def run_examples(train_cli, evaluate_cli, train_once, monkeypatch, capsys):
    """Runs a page's examples in a folder that has only the manual's own files."""
    shutil.copytree(ROOT / "docs", "docs")

    def run_command(found, is_shown):
        piped = " ".join(shlex.split(found["piped"] or "")).encode() + b"\n"
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(piped))))
        words = shlex.split(found["rest"].partition(" > ")[0], comments=True)
        if found["script"] == "evaluate":
            finished = evaluate_cli(*words)
        elif "data.train=docs/" in found["rest"]:  # the same text on any page
            finished = train_once(train_cli, words)
        elif is_shown or not re.search(r"data\.train=|model\.members=", found["rest"]):
            finished = train_once(train_cli, words, is_shown)
        else:
            finished = train_cli(*words)
        assert finished.status == 0, (words, finished.err)
        return finished.out if found["script"] == "evaluate" else finished.err + finished.out

    def run(page):
        names, every = {}, list(examples(page))
        shown_runs = {run for found in every if found["shown"] for run in RUN.findall(found[0])}
        for found in every:
            is_shown = bool(found["shown"] or shown_runs & set(RUN.findall(found[0])))
            corpus = demo.demo_lines if is_shown else lambda: iter(short_demo())
            monkeypatch.setattr(dataset, "demo_lines", corpus)
            if not found["code"]:
                printed = run_command(found, is_shown)
            elif "pyctcdecode_decoder" in found["code"] and not find_spec("pyctcdecode"):
                continue  # test_the_decoder_example_corrects_the_sound says so, by skipping
            else:
                capsys.readouterr()
                exec(found["code"], names)
                printed = capsys.readouterr().out
            if found["shown"]:
                same = is_same_output(lines_of(found["shown"]), lines_of(printed))
                assert same, f"{found[0]}\nprints:\n{printed}"

    return run


@pytest.fixture
def own_files(tmp_path, tiny_path, monkeypatch):
    """Stand-ins for the reader's own files, which the pages under docs/ may name."""
    monkeypatch.chdir(tmp_path)
    text = tiny_path.read_text() * 2
    for name in ("corpus.txt", "raw.txt", "europarl.en.txt"):
        Path(name).write_text(text)
    Path("text.txt").write_text("".join(f"stop {line}\n" for line in text.splitlines()))
    Path("corpus.txt.gz").write_bytes(gzip.compress(text.encode()))
    hypotheses = [{"text": sentence, "score": -1.0} for sentence in SENTENCES]
    for name in ("dev.jsonl", "test.jsonl"):
        Path(name).write_text(json.dumps({"id": "one", "ref": "stop", "hyps": hypotheses}))
    Path("lm.arpa.gz").write_bytes(gzip.compress((tiny_path.parent / "pruned.arpa").read_bytes()))
    for name in ("lm", "treebank"):
        train(text.splitlines(), "kneser_ney", folder=f"runs/{name}")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def test_the_readme_needs_no_file_that_a_clone_lacks(run_examples):
    blocks = re.findall(r"```sh\n(.*?)```", README.read_text("utf-8"), re.DOTALL)
    for line in "".join(blocks).replace("\\\n", " ").splitlines():
        assert EXAMPLE.match(line) or SET_UP.match(line), f"no test runs: {line}"
        assert "=data/" not in line
    run_examples(README)


@pytest.mark.parametrize("page", [page for page in DOCS if any(examples(page))], ids=name_of)
def test_examples_run(page, own_files, run_examples):
    run_examples(page)


def test_the_decoder_example_corrects_the_sound(train_cli, train_once, capsys):
    pytest.importorskip("pyctcdecode")
    command, code = (found for found in examples(README) if "runs/speech" in found[0])
    train_once(train_cli, command["rest"].split())
    capsys.readouterr()
    exec(code["code"], {})
    assert capsys.readouterr().out == "WE MUST WORK TOGETHER\n"


@pytest.mark.parametrize("page", [README, *DOCS], ids=name_of)
def test_each_shown_output_follows_an_example(page):
    shown = [found for found in examples(page) if found["shown"]]
    assert len(shown) == page.read_text("utf-8").count("```text\n")


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("we 3.54", "we\t3.535769", True),
        ("we 3.54", "we 3.6", False),
        ("we 3.54", "they 3.54", False),
        ("1,594 in 2.0 s", "1,600 in 9.1 s", True),
        ("a\n...\nd", "a\nb\nc\nd", True),
        ("a\nd", "a\nb\nd", False),
        ("a", "a\nb", False),
    ],
)
def test_outputs_are_compared_with_a_tolerance(shown, printed, same):
    assert is_same_output(lines_of(shown), lines_of(printed)) == same


@pytest.mark.parametrize("page", [*ROOT.glob("*.md"), *DOCS], ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


def test_the_python_reference_is_that_of_the_docstrings():
    written = python_reference.PAGE.read_text("utf-8")
    assert written == python_reference.page(), "run python -m tests.python_reference"
