"""What the scripts that print tables share: training each run once, evaluating it, and Markdown."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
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
