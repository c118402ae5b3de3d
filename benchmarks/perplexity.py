"""The perplexity tables, and the time and memory of their runs. Finished runs are used again.

python benchmarks/perplexity.py languages data runs/perplexity
python benchmarks/perplexity.py novels data runs/perplexity
python benchmarks/perplexity.py ablations data runs/perplexity
python benchmarks/perplexity.py start data runs/perplexity
python benchmarks/perplexity.py windows data runs/perplexity
"""

import argparse
from pathlib import Path
from typing import Any

from tables import command, heading, row, splits, trained

LANGUAGES = ("europarl-en", "tatoeba-de", "tatoeba-es", "tanaka-ja")
SMALL = ("europarl-en/train-small", "novels-en/train-small", *LANGUAGES[1:])
MODELS = (
    *(("depngram", order) for order in (2, 3)),
    *((model, order) for order in (2, 3) for model in ("kneser_ney", "depngram_kn")),
    ("kneser_ney", 5),
    ("hybrid", 5),
)


def run(data: Path, runs: Path, corpus: str, *keys: str) -> dict[str, Any]:
    """`corpus` is a folder, and after a slash perhaps a training file other than `train`."""
    folder, _, train = corpus.partition("/")
    name = "_".join([folder, train, *(key.removeprefix("model.") for key in keys)]).replace(
        "=", "-"
    )
    return trained(runs / name, *keys, *splits(data / folder, train=train or "train"))


def languages(data: Path, runs: Path) -> None:
    heading("model", *LANGUAGES)
    for model, order in MODELS:
        cells = []
        for corpus in LANGUAGES:
            keys = [f"model={model}", *[f"model.order={order}"] * (order != 5)]
            if model == "depngram_kn":
                keys.append("model.min_pair_count=0")
            if corpus == "tanaka-ja" and model.startswith("depngram"):
                keys.append("model.direction=left")
            if (corpus, model, order) == ("europarl-en", "depngram", 3):
                keys.append("train.iterations=[6,1]")
            cells.append(f"{run(data, runs, corpus, *keys)['test_perplexity']:.1f}")
        row(f"`{model}`, order {order}", *cells)


def novels(data: Path, runs: Path) -> None:
    heading("text", "model", "test perplexity", "parameters", "time", "peak memory")
    for corpus in ("novels-en/train-small", "novels-en"):
        for model in ["kneser_ney", "hybrid", *["depngram_kn"] * (corpus == "novels-en")]:
            metrics = run(data, runs, corpus, f"model={model}")
            row(
                corpus,
                f"`{model}`",
                f"{metrics['test_perplexity']:.1f}",
                f"{metrics['parameters'] / 1e6:.1f} million",
                f"{metrics['seconds'] / 60:.1f} min",
                f"{metrics['peak_memory_bytes'] / 1e9:.1f} GB",
            )


def ablations(data: Path, runs: Path) -> None:
    heading("corpus", "5-gram", "orders weighed anew", "`hybrid`", "the trees' share")
    for corpus in SMALL:
        ngram, headless, whole = (
            run(data, runs, corpus, *keys.split())["test_perplexity"]
            for keys in ("model=kneser_ney", "model=hybrid model.head=false", "model=hybrid")
        )
        row(
            corpus, f"{ngram:.1f}", f"{headless:.1f}", f"{whole:.1f}", f"{1 - whole / headless:.1%}"
        )


def start(data: Path, runs: Path) -> None:
    """The hybrid on small Europarl, started from `dmv`'s trees of its training text."""
    train, *held_out = splits(data / "europarl-en", train="train-small")
    trained(runs / "dmv", "model=dmv", train, "data.holdout=0")
    trees, text = runs / "dmv-trees.conllu", train.replace("data.train", "input", 1)
    if not trees.exists():
        command("evaluate.py", f"checkpoint={runs / 'dmv'}", "task=parse", text, f"output={trees}")
    hybrid = "model=hybrid", "model.min_pair_count=0.2"
    keys = *hybrid, "model.init=trees", f"data.train={trees}", *held_out
    heading("start", "dev", "test")
    for name, metrics in (
        ("uniform", run(data, runs, SMALL[0], *hybrid)),
        ("`dmv`'s trees", trained(runs / "hybrid-from-trees", *keys)),
    ):
        row(name, *(f"{metrics[f'{split}_perplexity']:.1f}" for split in ("dev", "test")))


def windows(data: Path, runs: Path) -> None:
    """On small Europarl, after three iterations."""
    heading("`model.window`", "`model.min_pair_count`", "dev perplexity", "parameters")
    for window, count in ((16, 0), (8, 0), (4, 0), (8, 0.2)):
        keys = f"model.window={window}", f"model.min_pair_count={count}", "train.iterations=3"
        metrics = run(data, runs, SMALL[0], "model=hybrid", *keys)
        size = f"{metrics['parameters'] / 1e6:.1f} million"
        row(window, count, f"{metrics['dev_perplexity']:.1f}", size)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (languages, novels, ablations, start, windows)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("table", choices=list(tables))
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    options = parser.parse_args()
    tables[options.table](options.data, options.runs)
