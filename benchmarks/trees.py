"""The tables of docs/results/trees.md: how good the trees are that `dmv` learns from raw words.

python benchmarks/trees.py languages data [--seeds 0 1 2]
python benchmarks/trees.py text data
python benchmarks/trees.py circle data --runs runs/circle

`--split dev` scores the dev sets, on which settings are to be chosen.
"""

import argparse
import time
from itertools import product
from pathlib import Path
from random import Random
from statistics import mean
from typing import Any

from tables import heading, row, trained

from depngram_torch import load
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.tasks.attachment import attachment
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.api import fit

LANGUAGES = ("en", "fr", "es", "id", "de", "ko", "ru", "zh", "fa", "vi")
TREEBANKS = {name: "ewt-en" if name == "en" else f"ud/{name}" for name in LANGUAGES}

Treebank = dict[str, list[Sentence]]


def read(folder: Path) -> Treebank:
    return {
        split: list(read_sentences(path, Preprocessing()))
        for split in ("train", "dev", "test")
        for path in folder.glob(f"{split}.conllu*")
    }


def bare_words(treebank: Treebank) -> list[list[str]]:
    return [sentence.words for split in treebank.values() for sentence in split]


def scored(model: Any, gold: list[Sentence], **keys: Any) -> dict[str, Any]:
    return attachment(model, gold, drop_punctuation=True, **keys)


def percent_row(name: str, shares: list[float]) -> None:
    row(name, *(f"{100 * share:.1f}" for share in [*shares, mean(shares)]))


def languages(options: argparse.Namespace) -> None:
    heading("", *TREEBANKS, "mean")
    treebanks = [read(options.data / folder) for folder in TREEBANKS.values()]
    by_seed = []
    for seed in options.seeds:
        reports, short, seconds = [], [], []
        for treebank in treebanks:
            start = time.process_time()
            model = fit(bare_words(treebank), "dmv", data={"holdout": 0}, seed=seed).model
            seconds.append(time.process_time() - start)
            reports.append(scored(model, treebank[options.split]))
            short.append(scored(model, treebank[options.split], max_length=10)["directed"])
        by_seed.append(
            ([r["directed"] for r in reports], [r["undirected"] for r in reports], short)
        )
        percent_row(f"seed {seed}", by_seed[-1][0])
    names = ("mean of the seeds", "undirected", "at most 10 words")
    for name, rows in zip(names, zip(*by_seed, strict=True), strict=True):
        percent_row(name, [mean(column) for column in zip(*rows, strict=True)])
    for name in reports[0]["baselines"]:
        percent_row(name.replace("_", " "), [r["baselines"][name]["directed"] for r in reports])
    row("training tokens", *(f"{sum(map(len, bare_words(t))):,}" for t in treebanks), "")
    row("CPU seconds", *(f"{value:.0f}" for value in seconds), "")


def text(options: argparse.Namespace) -> None:
    treebank = read(options.data / TREEBANKS["en"])
    everything, train = bare_words(treebank), [sentence.words for sentence in treebank["train"]]
    novels = read_sentences(options.data / "novels-en/train-small.txt.gz", Preprocessing())
    texts = {
        "all its files, and a tenth of the novels": [*everything, *(s.words for s in novels)],
        "all its files, lower-cased": everything,
        "its training file": train,
        **{f"one training sentence in {step}": train[::step] for step in (4, 10, 40, 200)},
    }
    heading("learnt from", "tokens", "directed")
    for name, lines in texts.items():
        data = {"holdout": 0, "lowercase": "lower-cased" in name}
        model = fit(lines, "dmv", data=data, seed=options.seeds[0]).model
        path = next((options.data / TREEBANKS["en"]).glob(f"{options.split}.conllu*"))
        report = scored(model, list(read_sentences(path, model.preprocessing)))
        row(name, f"{sum(map(len, lines)):,}", f"{100 * report['directed']:.1f}")


def circle(options: argparse.Namespace) -> None:
    """The dependency N-gram models under each start, on EWT's bare words.

    The given trees are of sentences in that text, which they replace.
    """
    runs, ewt = options.runs, options.data / TREEBANKS["en"]
    train, dev, scored_on = (
        next(ewt.glob(f"{s}.conllu*")) for s in ("train", "dev", options.split)
    )
    sentences = list(read_sentences(train, Preprocessing()))
    given = set(Random(0).sample([n for n, s in enumerate(sentences) if 5 <= len(s) <= 30], 100))
    files = {
        "words.txt": [" ".join(s.words) for s in sentences],
        "rest.txt": [" ".join(s.words) for n, s in enumerate(sentences) if n not in given],
        "given.conllu": [f"{sentences[n].block}\n" for n in sorted(given)],
    }
    runs.mkdir(parents=True, exist_ok=True)
    for name, lines in files.items():
        (runs / name).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    shared = ["data.lowercase=true", "data.max_length=30", "data.drop_punctuation=true"]
    shared += [f"data.dev={dev}", f"data.test={scored_on}"]
    raw = [f"data.train={runs / 'words.txt'}"]
    with_trees = [f"data.train={runs / 'rest.txt'}", f"data.trees={runs / 'given.conllu'}"]
    starts = {init: (init, raw) for init in ("dmv", "paper", "uniform", "chain", "harmonic")}
    starts |= {f"{init}-100-trees": (init, with_trees) for init in ("uniform", "dmv")}
    heading("start", "model", "directed", "perplexity", "vocabulary")
    for (name, (init, text)), model in product(starts.items(), ("depngram", "depngram_kn")):
        if (model, init) != ("depngram_kn", "paper"):
            folder = runs / f"{model}-{name}-{options.split}"
            metrics = trained(folder, f"model={model}", f"model.init={init}", *text, *shared)
            loaded = load(folder)
            gold = list(read_sentences(scored_on, loaded.preprocessing))
            heads = f"{100 * scored(loaded, gold, max_length=30)['directed']:.1f}"
            row(name, model, heads, f"{metrics['test_perplexity']:.0f}", metrics["vocabulary_size"])


if __name__ == "__main__":
    tables = {table.__name__: table for table in (languages, text, circle)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=tables)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=Path, default=Path("runs/circle"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--split", choices=("dev", "test"), default="test")
    arguments = parser.parse_args()
    tables[arguments.table](arguments)
