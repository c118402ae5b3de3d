"""The tables of docs/guides/expressions.md: what trees are worth to the search, and its speed.

python benchmarks/expressions.py trees data
python benchmarks/expressions.py speed data --runs runs
"""

import argparse
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from tables import ROOT, heading, row, splits, trained

from depngram_torch.corpus.reader import read_sentences
from depngram_torch.expressions.parsed import ParsedText
from depngram_torch.expressions.pieces import tree_joins, window_joins
from depngram_torch.expressions.search import Search
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.trees import Parsing
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree
from depngram_torch.training.api import fit

WINDOW = 5
LONGEST = 60  # words, so that every model parses every sentence


def given_trees(sentences: Sequence[Sentence]) -> list[Tree]:
    return [Tree(sentence.words, sentence.given_heads, 0, 0) for sentence in sentences]


def trees(options: argparse.Namespace) -> None:
    """The same search of EWT's words with each kind of tree, judged by the treebank's own."""
    paths = sorted((options.data / "ewt-en").glob("*.conllu*"))
    preprocessing = Preprocessing(lowercase=True)
    sentences = [s for p in paths for s in read_sentences(p, preprocessing) if len(s) <= LONGEST]
    gold = ParsedText.read([sentences], given_trees, preprocessing)
    head_of = dict(zip(*(ends.tolist() for ends in gold.links()), strict=True))
    joins = {f"a window of {WINDOW} words": window_joins(gold, WINDOW)}
    for kind in ("depngram", "dmv"):
        words = [sentence.words for sentence in sentences]
        trained_model = fit(words, kind, data={"lowercase": kind != "dmv"}).model
        model = require(trained_model, Parsing)
        text = ParsedText.read([model.read(words)], model.parse, preprocessing)
        assert text.lengths.equal(gold.lengths)
        joins[f"`{kind}`'s trees"] = tree_joins(text)
    joins["the treebank's trees"] = tree_joins(gold)
    heading("words are joined by", "occurrences", "connected", "wider than the window")
    for name, own in joins.items():
        counts: Counter[str] = Counter()
        for group in Search(top=options.top, gaps=True).groups(gold, own):
            for places in group.head.places.tolist():
                counts["all"] += 1
                counts["connected"] += sum(head_of.get(word) not in places for word in places) == 1
                counts["wide"] += places[-1] - places[0] >= WINDOW
        shares = (f"{counts[key] / counts['all']:.0%}" for key in ("connected", "wide"))
        row(name, f"{counts['all']:,}", *shares)


def speed(options: argparse.Namespace) -> None:
    corpus, run = options.data / "europarl-en", options.runs / "europarl"
    trained(run, *splits(corpus))
    heading("text", "CPU seconds", "peak GB")
    for name in ("train-small", "train"):
        (text,) = corpus.glob(f"{name}.txt*")
        keys = f"task=expressions gaps=true top=300 output={run / name}-expressions.tsv".split()
        words = [sys.executable, str(ROOT / "evaluate.py"), f"checkpoint={run}", f"input={text}"]
        _, status, usage = os.wait4(subprocess.Popen([*words, *keys]).pid, 0)
        if status:
            sys.exit("evaluate.py failed.")
        row(name, f"{usage.ru_utime + usage.ru_stime:.0f}", f"{usage.ru_maxrss / 1e6:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    tables = {"trees": trees, "speed": speed}
    parser.add_argument("table", choices=tables)
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=Path, default=Path("runs"))
    parser.add_argument("--top", type=int, default=100)
    options = parser.parse_args()
    tables[options.table](options)


if __name__ == "__main__":
    main()
