"""A small model of the wanted text, mixed with a general one. For docs/guides/mixtures.md.

python benchmarks/mixture.py data runs/mixture

All are 5-grams over the words of both texts, tested on Europarl. Needs the `kenlm` module.
"""

import sys
from itertools import islice
from pathlib import Path

import kenlm
from tables import command, heading, row, trained

import depngram_torch
from depngram_torch.io.files import read_lines

OWN_LINES = 20_000
CHECKED_LINES = 100  # of the test set, in whose contexts the export must sum to 1


def write_texts(data: Path, runs: Path) -> None:
    own = list(islice(read_lines(data / "europarl-en/train-small.txt.gz"), OWN_LINES))
    general = list(read_lines(data / "novels-en/train-small.txt.gz"))
    words = sorted({word for line in own + general for word in line.split()})
    runs.mkdir(parents=True, exist_ok=True)
    texts = {"own": own, "general": general, "joined": own + general, "words": words}
    for name, lines in texts.items():
        (runs / f"{name}.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")


def largest_error_of_sums(arpa: Path, lines: list[str]) -> float:
    model, states = depngram_torch.Model(arpa), []
    for line in lines:
        states.append(model.start())
        for word in line.split():
            states.append(model.advance(states[-1], word)[1])
    return float((model.next_log_probs(states).double().exp().sum(1) - 1).abs().max())


def main(data: Path, runs: Path) -> None:
    write_texts(data, runs)
    sets = [f"data.{split}={data}/europarl-en/{split}.txt" for split in ("dev", "test")]
    heading("model", "test perplexity")
    for name in ("own", "general", "joined"):
        text = f"data.train={runs / name}.txt", f"data.vocabulary={runs}/words.txt"
        row(
            name, f"{trained(runs / name, 'model=kneser_ney', *text, *sets)['test_perplexity']:.1f}"
        )
    members = f"model.members=[{runs}/own,{runs}/general]"
    metrics = trained(runs / "mixture", "model=mixture", members, *sets)
    row(f"mixture, {metrics['weights'][0]:.2f} for own", f"{metrics['test_perplexity']:.1f}")

    arpa = runs / "mixture.arpa"
    command("evaluate.py", f"checkpoint={runs}/mixture", "task=export", f"output={arpa}")
    lines = list(read_lines(data / "europarl-en/test.txt"))
    total = sum(map(kenlm.Model(str(arpa)).score, lines))
    row("its export, in KenLM", f"{10 ** (-total / metrics['test_words']):.1f}")
    error = largest_error_of_sums(arpa, lines[:CHECKED_LINES])
    print(f"\nThe export's contexts sum to 1 within {error:.0e}.")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
