"""Train models and print the tables of docs/rescoring.md. Finished runs are used again.

python benchmarks/rescoring.py speech data/librispeech-nbest runs/speech ['KEY=VALUE ...' ...]
python benchmarks/rescoring.py conversion data/wikipedia-ja runs/conversion ['KEY=VALUE ...' ...]

Each quoted argument is one row: the keys for train.py. In the speech table, a row may also have
`tokenizer=`, for evaluate.py, and may join several models with ` + `.
"""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
SPEECH = [
    "model=kneser_ney model.order=2",
    "model=kneser_ney model.order=3",
    "model=headword",
    "model=depngram model.order=2",
    "model=depngram_kn model.order=2",
    "model=hybrid",
    "model=hybrid_neural",
]
CONVERSION = [
    *(f"model=headword_{variant}" for variant in ("wtm", "hbm", "dlm1", "pw_dlm1", "dlm2")),
    "model=headword",
]


def command(script: str, *keys: str) -> str:
    words = [sys.executable, str(ROOT / script), *keys]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True).stdout


def trained(runs: Path, keys: list[str], defaults: dict[str, Path]) -> Path:
    """The run folder for `keys`. Their own `data.train` replaces all the default data."""
    folder = runs / re.sub(r"[^\w.]+", "-", " ".join(keys))
    if not (folder / "metrics.json").exists():
        own_data = any(key.startswith("data.train=") for key in keys)
        data = [] if own_data else [f"data.{name}={path}" for name, path in defaults.items()]
        command("train.py", *data, *keys, f"hydra.run.dir={folder}", "overwrite=true")
    return folder


def evaluated(task: str, checkpoints: list[Path], *keys: str) -> dict[str, Any]:
    checkpoint = f"checkpoint=[{','.join(map(str, checkpoints))}]"
    return json.loads(command("evaluate.py", f"task={task}", checkpoint, *keys))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def rounded(value: float | list[float]) -> str:
    return ", ".join(map(rounded, value)) if isinstance(value, list) else f"{value:.2g}"


def outcome(report: dict[str, Any]) -> tuple[str, str, str]:
    reduction = 1 - report["error_rate"] / report["baseline_error_rate"]
    return f"{report['error_rate']:.2%}", f"{reduction:.1%}", rounded(report["p_value"])


def speech(data: Path, runs: Path, rows: list[str]) -> None:
    row("model", "weight", "word bonus", "dev WER", "test WER", "reduction", "p")
    row(*["---"] * 7)
    lists = f"input={data / 'test.jsonl.gz'}", f"tune={data / 'dev.jsonl.gz'}"
    for models in rows or SPEECH:
        checkpoints, tokenizers = [], []
        for keys in map(shlex.split, models.split(" + ")):
            given = [key for key in keys if key.startswith("tokenizer=")]
            tokenizers.append(given[0].partition("=")[2] if given else "null")
            keys = [key for key in keys if key not in given]
            checkpoints.append(trained(runs, keys, {"train": data / "text.txt.gz"}))
        report = evaluated("rescore", checkpoints, *lists, f"tokenizer=[{','.join(tokenizers)}]")
        weights = rounded(report["lm_weight"]), rounded(report["word_bonus"])
        row(f"`{models}`", *weights, f"{report['tune_error_rate']:.2%}", *outcome(report))
    first = (f"{report[key]:.2%}" for key in ("tune_baseline_error_rate", "baseline_error_rate"))
    row("first choice", "", "", *first, "", "")
    row("oracle", "", "", "", f"{report['oracle_error_rate']:.2%}", "", "")


def conversion(data: Path, runs: Path, rows: list[str]) -> None:
    row("model", "λ1", "λ2", "PW", "CER", "reduction", "p")
    row(*["---"] * 7)
    splits = {name: data / f"{name}.conllu.gz" for name in ("train", "dev", "test")}
    lists = runs / "test.jsonl"
    for keys in rows or CONVERSION:
        written = [f"lists={lists}"] if keys == CONVERSION[0] else []
        run = trained(runs, shlex.split(keys), splits)
        report = evaluated("convert", [run], f"input={splits['test']}", *written)
        weights = (report[f"{name}_weight"] for name in ("headword", "bigram", "parse"))
        row(f"`{keys}`", *map(rounded, weights), *outcome(report))
    if not rows:
        # Taking WTM's score off the lists' own leaves the readings' for another model to join.
        swap = [trained(runs, shlex.split(keys), splits) for keys in (SPEECH[1], CONVERSION[0])]
        report = evaluated("rescore", swap, f"input={lists}", "lm_weight=[1,-1]", "unit=char")
        row(f"`{SPEECH[1]}`", "", "", "", *outcome(report))
        row("oracle", "", "", "", f"{report['oracle_error_rate']:.2%}", "", "")


if __name__ == "__main__":
    tables = {"speech": speech, "conversion": conversion}
    if len(sys.argv) < 4 or sys.argv[1] not in tables:
        sys.exit(__doc__)
    tables[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:])
