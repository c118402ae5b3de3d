"""The tables of docs/results/trees.md on `model=parser`: how far a few corrected trees go.

python benchmarks/corrections.py languages data [--trees 10 30 100] [--draws 3] [--encoder NAME]
python benchmarks/corrections.py curve data [--trees 10 30 100 1000] [--draws 1]

The trees are drawn from a treebank's training file, or else from its dev file. The raw text is the
bare words of all its files. Each result is kept in `--runs`, so a cut run goes on where it was.
"""

import argparse
import json
import logging
import random
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any

from tables import LONGEST, SHORTEST, heading, row
from trees import TREEBANKS, Treebank, bare_words, percent_row, read, scored

from depngram_torch.corpus.dataset import Dataset, DataSettings, build_dataset
from depngram_torch.models.parser.learner import LINEAR, ParserLearner
from depngram_torch.models.parser.settings import ParserSettings
from depngram_torch.protocol.learner import Learner, StateDict
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.sentence import Sentence

MEASURES = {"directed": "heads", "labelled": "labelled", "upos": "tags"}
SYSTEMS = ("parser", "unseen", "udpipe")  # "unseen" is `parser` with no test sentence in its text

treebank_in = lru_cache(maxsize=1)(read)


def drawn(treebank: Treebank, count: int, draw: int) -> list[Sentence]:
    """A draw's smaller sets are part of its larger ones."""
    pool = [s for s in treebank.get("train", treebank["dev"]) if SHORTEST <= len(s) <= LONGEST]
    random.Random(draw).shuffle(pool)
    return pool[:count]


def last_result(learner: Learner[Any], kept: list[StateDict]) -> StateDict:
    """Run one stage. The training loop would do the stages before it again for each draw."""
    iterations = learner.budgets()[len(kept)].iterations
    stage = learner.stage(kept, iterations)
    step = stage.at_start(stage.start())
    for iteration in range(1, iterations + 1):
        step = stage.step(step.state, iteration)
    return step.result


@lru_cache(maxsize=2)
def from_raw_text(folder: Path, with_test: bool) -> tuple[Dataset, list[StateDict]]:
    """The bare words, and the results of the stages that read no tree, which all draws share."""
    treebank = treebank_in(folder)
    splits = {name: own for name, own in treebank.items() if with_test or name != "test"}
    data = build_dataset(bare_words(splits), None, None, DataSettings(holdout=0))
    learner = learner_for(data, drawn(treebank, 1, 0), 0)  # it refuses to start without a tree
    kept: list[StateDict] = []
    while len(kept) < LINEAR:
        kept.append(last_result(learner, kept))
    return data, kept


def learner_for(
    data: Dataset, trees: list[Sentence], seed: int, encoder: str | None = None
) -> ParserLearner:
    data = replace(data, train=data.train.followed_by(trees), trees=trees)
    # Cross-validation would only calibrate the confidence.
    return ParserLearner(ParserSettings(folds=0, encoder=encoder), data, Runtime(seed=seed))


def measured(
    system: str, folder: Path, count: int, draw: int, path: Path, encoder: str | None
) -> dict[str, Any]:
    treebank = treebank_in(folder)
    trees = [
        replace(t, lemmas=None, xpos=None, features=None) for t in drawn(treebank, count, draw)
    ]
    if system == "udpipe":
        from udpipe import UdPipe

        return scored(UdPipe.train(trees, path.with_suffix(".udpipe")), treebank["test"])
    data, kept = from_raw_text(folder, system == "parser")
    learner = learner_for(data, trees, draw, encoder)
    while len(kept) < len(learner.budgets()):
        kept = [*kept, last_result(learner, kept)]
    return scored(learner.model(kept), treebank["test"])


def accuracy(
    options: argparse.Namespace, systems: list[str]
) -> dict[tuple[int, str, str], list[float]]:
    """For each number of trees, system and measure: each language's mean over the draws."""
    shares = defaultdict(list)
    for language, count, system in product(options.languages, options.trees, systems):
        reports = []
        for draw in range(options.draws):
            path = options.runs / f"{system}-{language}-{count}-{draw}.json"
            if not path.exists():
                folder = options.data / TREEBANKS[language]
                path.write_text(
                    json.dumps(measured(system, folder, count, draw, path, options.encoder))
                )
            reports.append(json.loads(path.read_text()))
        for measure in MEASURES:
            shares[count, system, measure].append(mean(report[measure] for report in reports))
    return shares


def languages(options: argparse.Namespace) -> None:
    heading("", *options.languages, "mean")
    for (count, _, measure), shares in accuracy(options, ["parser"]).items():
        percent_row(f"{count:,} trees: {MEASURES[measure]}", shares)


def curve(options: argparse.Namespace) -> None:
    shares = accuracy(options, options.systems)
    heading("trees", *options.languages, "mean")
    for count in options.trees:
        by_system = [shares[count, system, "directed"] for system in options.systems]
        columns = zip(*([*own, mean(own)] for own in by_system), strict=True)
        row(f"{count:,}", *(" / ".join(f"{100 * x:.1f}" for x in cell) for cell in columns))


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
        own.add_argument("--encoder", help="model.encoder; give it its own --runs")
        own.add_argument("--draws", type=int, default=draws)
    own.add_argument("--systems", nargs="+", choices=SYSTEMS, default=["parser", "udpipe"])
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    arguments.runs.mkdir(parents=True, exist_ok=True)
    arguments.table(arguments)
