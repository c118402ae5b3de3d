"""The tables of docs/results/syntactic.md. Finished runs are used again.

python benchmarks/syntactic.py teachers data runs/syntactic [--rows NAME ...] [KEY=VALUE ...]
python benchmarks/syntactic.py languages data runs/syntactic [KEY=VALUE ...]

With OMP_NUM_THREADS=1, the minutes are CPU minutes.
"""

import argparse
from pathlib import Path
from statistics import mean
from typing import Any

from tables import (
    AS_NOVELS,
    TEACHER_TREES,
    drawn_trees,
    evaluated,
    heading,
    row,
    splits,
    trained,
)

SEEDS = {"hybrid_neural": 1, "none": 2, "300-trees": 2, "all-trees": 1, "dmv": 1}  # of each row
LANGUAGES = {"tatoeba-de": "ud/de", "tanaka-ja": None}  # with the teacher's treebank; or else dmv


def across_a_distractor(report: dict[str, Any]) -> float:
    return mean(own["accuracy"] for name, own in report["groups"].items() if "distractor" in name)


def measure(options: argparse.Namespace, name: str, seed: int) -> list[float]:
    data, ewt = options.data, options.data / "ewt-en"
    few_trees = drawn_trees(ewt, TEACHER_TREES, options.runs)
    keys = {
        "hybrid_neural": ["model=hybrid_neural"],
        "none": ["model=syntactic", "model.head=false"],
        "300-trees": ["model=syntactic", f"data.trees={few_trees}"],
        "all-trees": ["model=syntactic", f"data.trees={ewt / 'train.conllu.gz'}"],
        "dmv": ["model=syntactic"],
    }[name]
    run, text = options.runs / f"{name}-{seed}", splits(data / "novels-en", train="train-small")
    metrics = trained(run, *keys, f"seed={seed}", *text, *options.keys)
    pairs, dev = (
        evaluated("pairs", [run], f"input={data / 'blimp' / file}.jsonl.gz", "by=UID", *AS_NOVELS)
        for file in ("pairs", "agreement-dev")
    )
    shares = [across_a_distractor(pairs), across_a_distractor(dev), pairs["accuracy"]]
    if name != "none":
        test = f"input={ewt / 'test.conllu.gz'}", "lowercase=true", "drop_punctuation=true"
        shares.append(evaluated("attachment", [run], *test)["directed"])
    return [metrics["seconds"] / 60, metrics["test_perplexity"], *(100 * own for own in shares)]


def teachers(options: argparse.Namespace) -> None:
    """A row for each seed, and one for the mean of several."""
    heading("", "seed", "minutes", "perplexity", "distractor", "on dev", "all BLiMP", "heads")
    for name in options.rows:
        by_seed = {str(seed): measure(options, name, seed) for seed in range(SEEDS[name])}
        if len(by_seed) > 1:
            by_seed["mean"] = list(map(mean, zip(*by_seed.values(), strict=True)))
        for seed, figures in by_seed.items():
            row(name, seed, *(f"{figure:.1f}" for figure in figures))


def languages(options: argparse.Namespace) -> None:
    heading("corpus", "`head=false`", "with trees")
    for corpus, treebank in LANGUAGES.items():
        trees = (
            [f"data.trees={drawn_trees(options.data / treebank, TEACHER_TREES, options.runs)}"]
            if treebank
            else []
        )
        shared = "model=syntactic", *splits(options.data / corpus), *options.keys
        runs = (
            trained(options.runs / f"{corpus}-{name}", *shared, *keys)
            for name, keys in (("none", ["model.head=false"]), ("trees", trees))
        )
        row(corpus, *(f"{metrics['test_perplexity']:.1f}" for metrics in runs))


if __name__ == "__main__":
    tables = {"teachers": teachers, "languages": languages}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    parser.add_argument("keys", nargs="*", help="for train.py")
    parser.add_argument("--rows", nargs="+", choices=SEEDS, default=list(SEEDS))
    arguments = parser.parse_intermixed_args()
    tables[arguments.table](arguments)
