"""The manual's examples run as written and in order, on the first lines of the demo corpus."""

import gzip
import io
import json
import re
import shlex
from functools import cache
from itertools import islice
from pathlib import Path

import pytest

from depngram_torch import train
from depngram_torch.text import dataset, demo
from tests import python_reference
from tests.contract import SENTENCES

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
DOCS = sorted(ROOT.glob("docs/**/*.md"))
# A command, fenced or indented, or a block of Python.
EXAMPLE = re.compile(
    r"^ *(?:echo (?P<piped>.*) \| *)?python (?P<script>train|evaluate)\.py\b(?P<rest>.*)$"
    r"|^```python\n(?P<code>(?s:.*?))^```",
    re.MULTILINE,
)
# Public corpora are under data/. The GPU and the parallel launcher have tests of their own.
NOT_HERE = re.compile(r"=data/|/launcher=|device=cuda")
SET_UP = re.compile(r"python3 -m venv |pip install |tensorboard ")


def examples(page):
    """Those that need no outside data, directly or through the run that they load."""
    absent = set()
    for found in EXAMPLE.finditer(page.read_text("utf-8").replace("\\\n", " ")):
        runs = set(re.findall(r"runs/[\w-]+", found[0]))
        if NOT_HERE.search(found[0]) or runs & absent:
            absent |= runs
        else:
            yield found


@cache
def short_demo():
    return [line for line in islice(demo.demo_lines(), 1500) if len(line) < 60]


@pytest.fixture
def run_examples(train_cli, evaluate_cli, monkeypatch):
    """Runs a page's examples in an empty folder."""
    monkeypatch.setattr(dataset, "demo_lines", lambda: iter(short_demo()))

    def run(page):
        names = {}
        for found in examples(page):
            if found["code"]:
                if "pyctcdecode_decoder" in found["code"]:
                    pytest.importorskip("pyctcdecode")
                exec(found["code"], names)
                continue
            piped = " ".join(shlex.split(found["piped"] or "")).encode() + b"\n"
            monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(piped))))
            words = shlex.split(found["rest"].partition(" > ")[0], comments=True)
            finished = {"train": train_cli, "evaluate": evaluate_cli}[found["script"]](*words)
            assert finished.status == 0, (words, finished.err)

    return run


@pytest.fixture
def own_files(tmp_path, tiny_path, monkeypatch):
    """Stand-ins for the reader's own files, which the pages under docs/ may name."""
    monkeypatch.chdir(tmp_path)
    text = tiny_path.read_text() * 2
    for name in ("corpus.txt", "raw.txt", "text.txt", "europarl.en.txt"):
        Path(name).write_text(text)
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
