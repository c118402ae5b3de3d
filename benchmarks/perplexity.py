"""The perplexity tables, and the time and memory of their runs. Finished runs are used again.

python benchmarks/perplexity.py languages data runs/perplexity
python benchmarks/perplexity.py novels data runs/perplexity
python benchmarks/perplexity.py ablations data runs/perplexity
python benchmarks/perplexity.py pruning data runs/perplexity
"""

import argparse
import math
import os
import re
from pathlib import Path
from typing import Any

from tables import heading, row, splits, trained

LANGUAGES = ("europarl-en", "tatoeba-de", "tatoeba-es", "tanaka-ja")
SMALL = ("europarl-en/train-small", "novels-en/train-small", *LANGUAGES[1:])
MODELS = (
    *(("depngram", order) for order in (2, 3)),
    *((model, order) for order in (2, 3) for model in ("kneser_ney", "depngram_kn")),
)


def run(data: Path, runs: Path, corpus: str, *keys: str) -> dict[str, Any]:
    """`corpus` is a folder, and after a slash perhaps a training file other than `train`."""
    folder, _, train = corpus.partition("/")
    parts = folder, train, *(key.removeprefix("model.") for key in keys)
    name = re.sub(r"[^\w.]+", "-", "_".join(parts))
    start, timing = children_seconds(), runs / f"{name}.seconds"
    metrics = trained(runs / name, *keys, *splits(data / folder, train=train or "train"))
    if seconds := children_seconds() - start:
        timing.write_text(f"{seconds}\n")
    return metrics | {"cpu_seconds": float(timing.read_text()) if timing.exists() else math.nan}


def children_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def languages(data: Path, runs: Path) -> None:
    heading("model", *LANGUAGES)
    for model, order in MODELS:
        cells = []
        for corpus in LANGUAGES:
            keys = [f"model={model}", f"model.order={order}"]
            if model == "depngram_kn":
                keys.append("model.min_pair_count=0")
            if corpus == "tanaka-ja" and model.startswith("depngram"):
                keys.append("model.direction=left")
            if (corpus, model, order) == ("europarl-en", "depngram", 3):
                keys.append("train.iterations=[6,1]")
            cells.append(f"{run(data, runs, corpus, *keys)['test_perplexity']:.1f}")
        row(f"`{model}`, order {order}", *cells)


def novels(data: Path, runs: Path) -> None:
    heading("text", "model", "test perplexity", "parameters", "CPU time", "peak memory")
    for corpus in ("novels-en/train-small", "novels-en"):
        for model in ("kneser_ney", "hybrid"):
            metrics = run(data, runs, corpus, f"model={model}")
            row(
                corpus,
                f"`{model}`",
                f"{metrics['test_perplexity']:.1f}",
                f"{metrics['parameters'] / 1e6:.1f} million",
                f"{metrics['cpu_seconds'] / 60:.1f} min",
                f"{metrics['peak_memory_bytes'] / 1e9:.1f} GB",
            )


def ablations(data: Path, runs: Path) -> None:
    """Without heads there is only the gate to tune, which three iterations settle."""
    heading("corpus", "5-gram", "with classes", "`hybrid`", "the trees' share")
    models = "model=kneser_ney", "model=hybrid model.head=false train.iterations=3", "model=hybrid"
    for corpus in SMALL:
        figures = [run(data, runs, corpus, *keys.split())["test_perplexity"] for keys in models]
        share = 1 - figures[2] / figures[1]
        row(corpus, *(f"{figure:.1f}" for figure in figures), f"{share:.1%}")


def pruning(data: Path, runs: Path) -> None:
    heading("keys", "test perplexity", "parameters")
    for keys in ("", "model.prune=[0,0,1]", "model.prune=[0,0,1] model.classes=[64]"):
        metrics = run(data, runs, SMALL[0], "model=hybrid", *keys.split())
        size = f"{metrics['parameters'] / 1e6:.1f} million"
        row(f"`{keys}`" if keys else "none", f"{metrics['test_perplexity']:.1f}", size)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (languages, novels, ablations, pruning)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("table", choices=list(tables))
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    options = parser.parse_args()
    tables[options.table](options.data, options.runs)
