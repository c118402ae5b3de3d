"""The tables of `hybrid_neural`. Finished runs are used again.

python benchmarks/neural.py defaults data runs/perplexity ptb
python benchmarks/neural.py quick data runs/perplexity tatoeba-es
python benchmarks/neural.py trees data runs/perplexity
"""

import argparse
from pathlib import Path
from typing import Any

from perplexity import SMALL, run
from tables import heading, row

QUICK = ("model.size=96", "model.dropout=0.1", "train.iterations=3")


def perplexity(corpus: str, metrics: dict[str, Any]) -> float:
    """On the Penn Treebank it is usual to count `</s>`."""
    return metrics["test_perplexity_with_eos" if corpus == "ptb" else "test_perplexity"]


def defaults(data: Path, runs: Path, corpora: list[str], *keys: str) -> None:
    heading("corpus", "5-gram", "`hybrid_neural`", "under by", "network parameters", "peak memory")
    for corpus in corpora:
        ngram = perplexity(corpus, run(data, runs, corpus, "model=kneser_ney"))
        metrics = run(data, runs, corpus, "model=hybrid_neural", *keys)
        neural = perplexity(corpus, metrics)
        row(
            corpus,
            f"{ngram:.1f}",
            f"{neural:.1f}",
            f"{1 - neural / ngram:.1%}",
            f"{metrics['network_parameters'] / 1e6:.2f} million",
            f"{metrics['peak_memory_bytes'] / 1e9:.1f} GB",
        )


def quick(data: Path, runs: Path, corpora: list[str]) -> None:
    defaults(data, runs, corpora, *QUICK)


def trees(data: Path, runs: Path, corpora: list[str]) -> None:
    """Small networks and few epochs, with and without the head."""
    heading(
        "corpus", "5-gram", "`head=false`", "`head=true`", "under the 5-gram by", "the trees' share"
    )
    small = ("model=hybrid_neural", *QUICK)
    for corpus in corpora:
        ngram, headless, whole = (
            perplexity(corpus, run(data, runs, corpus, *keys))
            for keys in (["model=kneser_ney"], [*small, "model.head=false"], small)
        )
        gains = (f"{1 - whole / other:.1%}" for other in (ngram, headless))
        row(corpus, f"{ngram:.1f}", f"{headless:.1f}", f"{whole:.1f}", *gains)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (defaults, quick, trees)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("table", choices=list(tables))
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    parser.add_argument("corpora", nargs="*", default=["ptb", *SMALL])
    options = parser.parse_args()
    tables[options.table](options.data, options.runs, options.corpora)
