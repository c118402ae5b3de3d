"""Ding & Yamamoto's Tables 3 and 4 and Figure 9, with their figures in brackets.

python benchmarks/ding_yamamoto.py table3 data runs/ding-yamamoto
python benchmarks/ding_yamamoto.py table4 data runs/ding-yamamoto
python benchmarks/ding_yamamoto.py figure9 data runs/ding-yamamoto > figure-9.svg

Finished runs are used again. Table 3's English row needs 10 GB. The figure needs matplotlib.
"""

import argparse
import re
import sys
from pathlib import Path
from typing import NamedTuple

from tables import command, evaluated, heading, row, splits, trained


class Language(NamedTuple):
    corpus: str
    keys: list[str]
    dev: tuple[int, int]  # this and the rest are the paper's, at orders 2 and 3
    iterations: tuple[int, int]
    lambdas: tuple[float, float, float]
    unsmoothed: tuple[int, int]
    kneser_ney: int  # at order 2


LANGUAGES = {
    "english": Language(
        "europarl-en",
        ["train.iterations=[10,1]"],
        (145, 143),
        (6, 1),
        (0.93, 0.99, 0.13),
        (162, 457),
        157,
    ),
    "german": Language("tatoeba-de", [], (268, 256), (12, 1), (0.88, 0.98, 0.04), (396, 1371), 252),
    "spanish": Language("tatoeba-es", [], (165, 164), (7, 1), (0.92, 0.99, 0.04), (176, 499), 161),
    "japanese": Language(
        "tanaka-ja", ["model.direction=left"], (88, 67), (4, 1), (0.86, 0.99, 0.70), (62, 87), 91
    ),
}
FIGURE_ITERATIONS = 8


def table3(data: Path, runs: Path, languages: list[str]) -> None:
    heading("language", "dev, order 2", "dev, order 3", "iterations kept", "λ_uni", "λ_bi", "λ_tri")
    for name in languages:
        paper = LANGUAGES[name]
        keys = "model=depngram", "model.order=3", *paper.keys, *splits(data / paper.corpus)
        metrics = trained(runs / f"{name}-order3", *keys)
        kept = metrics["chosen_iterations"]
        dev = (metrics["curves"][stage]["dev"][number - 1] for stage, number in kept.items())
        lambdas = (metrics["weights"][f"lambda_{order}"] for order in ("uni", 2, 3))
        row(
            name.title(),
            *(f"{ours:.1f} ({theirs})" for ours, theirs in zip(dev, paper.dev, strict=True)),
            "{}, {} ({}, {})".format(*kept.values(), *paper.iterations),
            *(f"{a:.2f} ({b:.2f})" for a, b in zip(lambdas, paper.lambdas, strict=True)),
        )


def table4(data: Path, runs: Path, languages: list[str]) -> None:
    unsmoothed = (
        f"MLE {n}{column}" for n in ("bigram", "trigram") for column in ("", ", left out")
    )
    heading("language", *unsmoothed, "Kneser-Ney trigram cut to bigrams")
    for name in languages:
        paper, cells = LANGUAGES[name], []
        keys = "model=kneser_ney", *splits(data / paper.corpus)
        for order, theirs in enumerate(paper.unsmoothed, 2):
            folder = runs / f"{name}-mle{order}"
            metrics = trained(folder, *keys, f"model.order={order}", "model.smoothing=none")
            left_out = metrics["test_zero_probability_words"] / metrics["test_words"]
            cells += [f"{metrics['test_perplexity']:.1f} ({theirs})", f"{left_out:.1%}"]
        trained(runs / f"{name}-kn3", *keys, "model.order=3")
        cut = _cut_to_bigrams(runs / f"{name}-kn3")
        report = evaluated("perplexity", [cut], keys[-1].replace("data.test", "input", 1))
        row(name.title(), *cells, f"{report['perplexity']:.1f} ({paper.kneser_ney})")


def _cut_to_bigrams(run: Path) -> Path:
    """An ARPA file of the trigram model's two lower orders."""
    whole, cut = run.with_suffix(".arpa"), run.with_suffix(".cut.arpa")
    if not cut.exists():
        command("evaluate.py", "task=export", f"checkpoint={run}", f"output={whole}")
        text = whole.read_text("utf-8").partition("\\3-grams:")[0]
        start, title, bigrams = re.sub(r"ngram 3=\d+\n", "", text, count=1).partition("\\2-grams:")
        bigrams = re.sub(r"(?m)^([^\t\n]*\t[^\t\n]*)\t.*", r"\1", bigrams)  # no back-off weights
        cut.write_text(f"{start}{title}{bigrams}\\end\\\n", "utf-8")
        whole.unlink()
    return cut


def figure9(data: Path, runs: Path) -> None:
    """On every ninth English sentence, where many iterations at order 3 are affordable."""
    import matplotlib.pyplot as plt

    keys = "model=depngram", "model.order=3", *splits(data / "europarl-en", train="train-small")
    iterations = f"train.iterations=[{FIGURE_ITERATIONS},{FIGURE_ITERATIONS}]"
    curves = trained(runs / "english-small-order3", *keys, iterations)["curves"]
    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "", "font.family": "sans-serif"}
    figure, (train, dev) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    steps = range(1, FIGURE_ITERATIONS + 1)
    for (stage, curve), marker in zip(curves.items(), "os", strict=True):
        style = {"marker": marker, "label": stage.replace("order", "order ")}
        train.plot(steps, curve["train"], **style)
        dev.plot(steps, curve["dev"], **style)
    train.set(title="Training set, before each iteration", ylabel="perplexity", yscale="log")
    train.yaxis.set_major_formatter("{x:,.0f}")
    dev.set(title="Dev set, interpolated, after each iteration")
    for axes in (train, dev):
        axes.set(xlabel="iteration", xticks=steps)
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(sys.stdout, format="svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("result", choices=["table3", "table4", "figure9"])
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    parser.add_argument("--languages", nargs="+", choices=list(LANGUAGES), default=list(LANGUAGES))
    options = parser.parse_args()
    if options.result == "figure9":
        figure9(options.data, options.runs)
    else:
        table = {"table3": table3, "table4": table4}[options.result]
        table(options.data, options.runs, options.languages)
