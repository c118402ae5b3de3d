"""The README's and the docs' examples run as written, on tiny stand-ins for the user's files."""

import gzip
import io
import json
import re
import shlex
from itertools import islice
from pathlib import Path

import pytest

from depngram_torch import train
from depngram_torch.text import dataset, demo
from tests.contract import SENTENCES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMMAND = re.compile(r"^ *(?:echo (.*) \| )?python (train|evaluate)\.py\b(.*)$", re.MULTILINE)
# Public corpora are under data/. The parallel launcher has a test of its own, in real processes.
NOT_HERE = re.compile(r"=data/|/launcher=")


def commands(page):
    """Those that need no outside data, directly or through the run that they load."""
    text = page.read_text().replace("\\\n", " ")
    absent = set()
    for piped, script, rest in COMMAND.findall(text):
        words = shlex.split(rest.partition(" > ")[0], comments=True)
        runs = set(re.findall(r"runs/[\w-]+", rest))
        if NOT_HERE.search(rest) or runs & absent:
            absent |= runs
        else:
            yield script, words, " ".join(shlex.split(piped))


@pytest.fixture
def own_files(tmp_path, tiny_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        dataset,
        "demo_lines",
        lambda: (line for line in islice(demo.demo_lines(), 1500) if len(line) < 60),
    )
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


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if any(commands(p)) or "```python" in p.read_text()],
    ids=lambda page: page.name,
)
def test_examples_run(page, own_files, train_cli, evaluate_cli, monkeypatch):
    for script, words, piped in commands(page):
        monkeypatch.setattr(
            "sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(f"{piped}\n".encode())))
        )
        finished = {"train": train_cli, "evaluate": evaluate_cli}[script](*words)
        assert finished.status == 0, (words, finished.err)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(code, names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}
