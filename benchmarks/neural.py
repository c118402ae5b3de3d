"""The tables of `hybrid_neural`. Finished runs are used again.

python benchmarks/neural.py defaults data runs/perplexity
python benchmarks/neural.py trees data runs/perplexity [CORPUS ...]
"""

import argparse
from pathlib import Path
from typing import Any

from perplexity import SMALL, run
from tables import heading, row

SMALL_NETWORK = ("model.size=96", "model.dropout=0.1", "train.iterations=3")


def perplexity(corpus: str, metrics: dict[str, Any]) -> float:
    """On the Penn Treebank it is usual to count `</s>`."""
    return metrics["test_perplexity_with_eos" if corpus == "ptb" else "test_perplexity"]


def defaults(data: Path, runs: Path, corpora: list[str]) -> None:
    heading("corpus", "5-gram", "`hybrid_neural`", "network", "peak memory")
    for corpus in corpora:
        ngram = perplexity(corpus, run(data, runs, corpus, "model=kneser_ney"))
        metrics = run(data, runs, corpus, "model=hybrid_neural")
        neural = perplexity(corpus, metrics)
        row(
            corpus,
            f"{ngram:.1f}",
            f"{neural:.1f}",
            f"{metrics['network_parameters'] / 1e6:.2f} million",
            f"{metrics['peak_memory_bytes'] / 1e9:.1f} GB",
        )


def trees(data: Path, runs: Path, corpora: list[str]) -> None:
    """A small network, without the head and with it."""
    heading("corpus", "`head=false`", "`head=true`", "the trees' share")
    for corpus in corpora:
        headless, whole = (
            perplexity(
                corpus, run(data, runs, corpus, "model=hybrid_neural", *SMALL_NETWORK, *keys)
            )
            for keys in (["model.head=false"], [])
        )
        row(corpus, f"{headless:.1f}", f"{whole:.1f}", f"{1 - whole / headless:.1%}")


if __name__ == "__main__":
    tables = {"defaults": defaults, "trees": trees}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("table", choices=list(tables))
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    parser.add_argument("corpora", nargs="*", default=["ptb", *SMALL])
    options = parser.parse_args()
    tables[options.table](options.data, options.runs, options.corpora)
