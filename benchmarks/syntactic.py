"""The tables of docs/results/syntactic.md. Finished runs are used again.

python benchmarks/syntactic.py teachers data runs/syntactic [--seeds 0 1] [KEY=VALUE ...]
python benchmarks/syntactic.py languages data runs/syntactic [KEY=VALUE ...]
"""

import argparse
from pathlib import Path
from statistics import mean
from typing import Any

from tables import AS_NOVELS, drawn_trees, evaluated, heading, row, splits, trained

TREES = 300
TEACHERS = ("none", "300-trees", "dmv", "all-trees")
LANGUAGES = {"tatoeba-de": "ud/de", "tanaka-ja": None}  # with the teacher's treebank; or else dmv


def across_a_distractor(report: dict[str, Any]) -> float:
    return mean(own["accuracy"] for name, own in report["groups"].items() if "distractor" in name)


def measure(options: argparse.Namespace, teacher: str, seed: int) -> list[float]:
    data, ewt = options.data, options.data / "ewt-en"
    keys = {
        "none": ["model.head=false"],
        "300-trees": [f"data.trees={drawn_trees(ewt, TREES, options.runs)}"],
        "dmv": [],
        "all-trees": [f"data.trees={ewt / 'train.conllu.gz'}"],
    }[teacher]
    run, text = options.runs / f"{teacher}-{seed}", splits(data / "novels-en", train="train-small")
    metrics = trained(run, "model=syntactic", f"seed={seed}", *text, *keys, *options.keys)
    pairs, dev = (
        evaluated("pairs", [run], f"input={data / 'blimp' / name}.jsonl.gz", "by=UID", *AS_NOVELS)
        for name in ("pairs", "agreement-dev")
    )
    shares = [across_a_distractor(pairs), across_a_distractor(dev), pairs["accuracy"]]
    if teacher != "none":
        test = f"input={ewt / 'test.conllu.gz'}", "lowercase=true", "drop_punctuation=true"
        shares.append(evaluated("attachment", [run], *test)["directed"])
    return [metrics["test_perplexity"], *(100 * share for share in shares)]


def teachers(options: argparse.Namespace) -> None:
    heading("teacher", "perplexity", "distractor", "on dev", "all BLiMP", "heads")
    for teacher in options.teachers:
        by_seed = [measure(options, teacher, seed) for seed in options.seeds]
        row(teacher, *(f"{mean(column):.1f}" for column in zip(*by_seed, strict=True)))


def languages(options: argparse.Namespace) -> None:
    heading("corpus", "`head=false`", "with trees")
    for corpus, treebank in LANGUAGES.items():
        trees = (
            [f"data.trees={drawn_trees(options.data / treebank, TREES, options.runs)}"]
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
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--teachers", nargs="+", choices=TEACHERS, default=TEACHERS)
    arguments = parser.parse_intermixed_args()
    tables[arguments.table](arguments)
