"""The tables of docs/results/trees.md on `model=parser`: how far a few corrected trees go.

python benchmarks/corrections.py languages data [--trees 10 30 100] [--draws 3]
python benchmarks/corrections.py curve data [--trees 10 30 100 1000] [--draws 1]

The trees are drawn from a treebank's training file, or else from its dev file. The raw text is the
bare words of all its files. Each result is kept in `--runs`, so a cut run goes on where it was.
"""

import argparse
import json
import logging
import random
import time
from functools import cache
from pathlib import Path
from statistics import mean
from typing import Any

from tables import heading
from trees import TREEBANKS, Treebank, percent_row, read, scored

from depngram_torch.text.sentence import Sentence
from depngram_torch.training.api import fit

SHORTEST, LONGEST = 5, 40  # words, in a drawn tree
MEASURES = {"directed": "heads", "labelled": "labelled", "upos": "tags"}
SYSTEMS = {
    "parser": "`parser`",
    "unseen": "`parser`, with no test sentence in its raw text",
    "udpipe": "UDPipe 1",
}

treebank_in = cache(read)


def drawn(treebank: Treebank, count: int, draw: int) -> list[Sentence]:
    """A draw's smaller sets are part of its larger ones."""
    pool = [s for s in treebank.get("train", treebank["dev"]) if SHORTEST <= len(s) <= LONGEST]
    random.Random(draw).shuffle(pool)
    return pool[:count]


def measured(system: str, treebank: Treebank, count: int, draw: int, path: Path) -> dict[str, Any]:
    trees, start = drawn(treebank, count, draw), time.process_time()
    if system == "udpipe":
        from udpipe import UdPipe

        model: Any = UdPipe.train(trees, path.with_suffix(".udpipe"))
    else:
        splits = [name for name in treebank if system == "parser" or name != "test"]
        given = set(map(id, trees))  # their words join the text by themselves
        text = [s.words for name in splits for s in treebank[name] if id(s) not in given]
        # Cross-validation would only calibrate the confidence.
        model = fit(text, "parser", treebank=trees, data={"holdout": 0}, seed=draw, folds=0).model
    seconds = time.process_time() - start
    return scored(model, treebank["test"]) | {"cpu_seconds": round(seconds, 1)}


def accuracy(options: argparse.Namespace, system: str, count: int) -> dict[str, list[float]]:
    """Each measure in each language: the mean of the draws."""
    by_language = []
    for language in options.languages:
        reports = []
        for draw in range(options.draws):
            path = options.runs / f"{system}-{language}-{count}-{draw}.json"
            if not path.exists():
                treebank = treebank_in(options.data / TREEBANKS[language])
                path.write_text(json.dumps(measured(system, treebank, count, draw, path)))
            reports.append(json.loads(path.read_text()))
        by_language.append(reports)
    return {m: [mean(r[m] for r in reports) for reports in by_language] for m in MEASURES}


def languages(options: argparse.Namespace) -> None:
    heading("", *options.languages, "mean")
    for count in options.trees:
        for measure, shares in accuracy(options, "parser", count).items():
            percent_row(f"{count:,} trees: {MEASURES[measure]}", shares)


def curve(options: argparse.Namespace) -> None:
    heading("heads", *options.languages, "mean")
    for count in options.trees:
        for system in options.systems:
            shares = accuracy(options, system, count)["directed"]
            percent_row(f"{count:,} trees: {SYSTEMS[system]}", shares)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    tables = parser.add_subparsers(required=True)
    for table, names, sizes, draws in (
        (languages, list(TREEBANKS), [10, 30, 100], 3),
        (curve, ["en", "fr", "id", "ko"], [10, 30, 100, 1000], 1),
    ):
        own = tables.add_parser(table.__name__)
        own.set_defaults(table=table)
        own.add_argument("data", type=Path)
        own.add_argument("--runs", type=Path, default=Path("runs/corrections"))
        own.add_argument("--languages", nargs="+", choices=TREEBANKS, default=names)
        own.add_argument("--trees", type=int, nargs="+", default=sizes)
        own.add_argument("--draws", type=int, default=draws)
    own.add_argument("--systems", nargs="+", choices=SYSTEMS, default=["parser", "udpipe"])
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    arguments.runs.mkdir(parents=True, exist_ok=True)
    arguments.table(arguments)
