"""The table of docs/results/trees.md on whole treebanks: every column, from typed text.

python benchmarks/treebank.py data [--languages la quc fr ru zh] [--draws 3] [model.folds=0 ...]

It needs `pip install udtools ufal.udpipe`. The trees are drawn from a treebank's training file, or
else from its dev file. The raw text is the `# text` lines of every file but test. Scores are
`udeval`'s F1 on the test set's `# text` lines. Each output is kept in `--runs`, and made only once.
"""

import argparse
import io
import re
from itertools import product
from pathlib import Path
from statistics import mean

from tables import command, draw_blocks, heading, read_blocks, row, trained
from udpipe import annotate_with_udpipe
from udtools import Validator, udeval

MEASURES = ("Words", "UPOS", "XPOS", "UFeats", "Lemmas", "UAS", "LAS")
SYSTEMS = ("parser", "udpipe")


def typed_lines(blocks: list[str]) -> list[str]:
    return re.findall(r"(?m)^# text = (.*\n)", "".join(blocks))


def write_inputs(treebank: Path, folder: Path, count: int, draw: int) -> None:
    train, dev, test = (read_blocks(treebank, split) for split in ("train", "dev", "test"))
    folder.mkdir(parents=True, exist_ok=True)
    for name, parts in {
        "trees.conllu": draw_blocks(treebank, count, draw),
        "raw.txt": typed_lines(train + dev),
        "test.txt": typed_lines(test),
        "gold.conllu": test,
    }.items():
        (folder / name).write_text("".join(parts), "utf-8")


def annotate(system: str, folder: Path, keys: list[str]) -> str:
    trees, test = folder / "trees.conllu", folder / "test.txt"
    if system == "udpipe":
        return annotate_with_udpipe(trees, test, folder / "model.udpipe")
    data = f"data.train={folder / 'raw.txt'}", f"data.trees={trees}", "data.tokenizer=learned"
    trained(folder / "run", "model=parser", *data, "data.holdout=0", *keys)
    task = "task=parse", f"checkpoint={folder / 'run'}", f"input={test}", "clean=true"
    return command("evaluate.py", *task)


def score(gold: Path, output: Path) -> list[float]:
    """The F1 of each measure, and the share of the sentences that fail the validator's level 3."""
    texts = [path.read_text("utf-8") for path in (gold, output)]
    scores = udeval.evaluate(*(udeval.load_conllu(io.StringIO(text), "", {}) for text in texts))
    state = Validator(lang="ud", level=3, output=None).validate_files([str(output)])
    invalid = {incident.sentid for incident in state.error_tracker if incident.is_error()}
    return [*(scores[name].f1 for name in MEASURES), len(invalid) / texts[1].count("\n\n")]


def measure(options: argparse.Namespace, language: str, system: str) -> list[float]:
    """The mean over the draws."""
    scores = []
    for draw in range(options.draws):
        folder = options.runs / f"{language}-{options.trees}-{draw}"
        output = folder / f"{system}.conllu"
        if not output.exists():
            write_inputs(options.data / "ud" / language, folder, options.trees, draw)
            output.write_text(annotate(system, folder, options.keys), "utf-8")
        scores.append(score(folder / "gold.conllu", output))
    return [mean(column) for column in zip(*scores, strict=True)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("keys", nargs="*", help="for train.py")
    parser.add_argument("--runs", type=Path, default=Path("runs/treebank"))
    parser.add_argument("--languages", nargs="+", default=["la", "quc", "fr", "ru", "zh"])
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS)
    parser.add_argument("--trees", type=int, default=100)
    parser.add_argument("--draws", type=int, default=3)
    arguments = parser.parse_intermixed_args()
    heading("", "", *MEASURES, "invalid")
    for names in product(arguments.languages, arguments.systems):
        row(*names, *(f"{100 * share:.1f}" for share in measure(arguments, *names)))
