"""What the scripts that print tables share: training each run once, evaluating it, and Markdown."""

import gzip
import json
import random
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
SHORTEST, LONGEST = 5, 40  # words, in a drawn tree
TEACHER_TREES = 300  # for `syntactic`
AS_NOVELS = "tokenizer=punctuation", "lowercase=true"  # reads typed text as that corpus is written
SPOKEN = "data.tokenizer=punctuation", "data.lowercase=true", "data.drop_punctuation=true"


def command(script: str, *keys: str) -> str:
    words = [sys.executable, str(ROOT / script), *keys]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


def splits(corpus: Path, suffix: str = "txt", train: str = "train") -> list[str]:
    """The `data.*` keys for a corpus's three files, each of which may be compressed."""
    keys = []
    for key, name in (("train", train), ("dev", "dev"), ("test", "test")):
        found = sorted(corpus.glob(f"{name}.{suffix}*"))
        if not found:
            sys.exit(f"{corpus} has no {name}.{suffix}; see docs/results/corpora.md.")
        keys.append(f"data.{key}={found[0]}")
    return keys


def read_blocks(folder: Path, split: str) -> list[str]:
    """The CoNLL-U text of each sentence; none if the treebank lacks the split."""
    blocks = []
    for path in folder.glob(f"{split}.conllu*"):
        data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        blocks += [f"{block}\n\n" for block in data.decode().strip().split("\n\n")]
    return blocks


def draw_blocks(treebank: Path, count: int, draw: int) -> list[str]:
    """Random trees of the training file, or else of dev."""
    blocks = read_blocks(treebank, "train") or read_blocks(treebank, "dev")
    pool = [b for b in blocks if SHORTEST <= len(re.findall(r"(?m)^\d+\t", b)) <= LONGEST]
    random.Random(draw).shuffle(pool)
    return pool[:count]


def drawn_trees(treebank: Path, count: int, runs: Path) -> Path:
    """The first draw, as a file in `runs`."""
    path = runs / f"{treebank.name}-{count}.conllu"
    runs.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(draw_blocks(treebank, count, 0)), "utf-8")
    return path


def trained(folder: Path, *keys: str) -> dict[str, Any]:
    """The metrics of the run in `folder`, which is trained with `keys` unless it has finished."""
    if not (folder / "metrics.json").exists():
        command("train.py", *keys, f"hydra.run.dir={folder}", "overwrite=true")
    return json.loads((folder / "metrics.json").read_text())


def spoken_novels(
    novels: Path, runs: Path, kind: str, *keys: str, train: str = "train-small"
) -> Path:
    """A run on the novels without punctuation, as speech has none."""
    folder = runs / "-".join([train, kind, *keys]).replace("=", "-")
    if kind == "syntactic":
        keys += (f"data.trees={drawn_trees(novels.parent / 'ewt-en', TEACHER_TREES, runs)}",)
    trained(folder, f"model={kind}", *keys, *SPOKEN, *splits(novels, train=train))
    return folder


def evaluated(task: str, checkpoints: list[Path], *keys: str) -> dict[str, Any]:
    checkpoint = f"checkpoint=[{','.join(map(str, checkpoints))}]"
    return json.loads(command("evaluate.py", f"task={task}", checkpoint, *keys))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))


def rounded(value: float | list[float]) -> str:
    return ", ".join(map(rounded, value)) if isinstance(value, list) else f"{value:.2g}"
