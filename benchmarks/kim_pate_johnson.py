"""Kim, Pate & Johnson's Tables 3 and 4: perplexity and word error rate in each dependency scheme.

python benchmarks/kim_pate_johnson.py data/gum-en data/librispeech-nbest runs/kim-pate-johnson

TREEBANKS has a folder for each scheme. Perplexity is at the default beam of 10. Rescoring is at
--beam, by default the paper's 100, on every Nth list of dev and test (--every). The baselines learn
from the first scheme. Finished runs and figures are used again.
"""

import argparse
import gzip
import json
from pathlib import Path
from typing import Any

from tables import evaluated, heading, rounded, row, splits, trained

PAPER_BEAM = 100
# experiment=kim_pate_johnson's, for the baselines as well
PREPROCESSING = [
    *("data.tag_column=xpos", "data.drop_punctuation=true", "data.lowercase=true"),
    *("data.numbers=true", "data.max_vocabulary=10000", "data.min_count=2"),
    "data.tokenizer=treebank",
]
TRIGRAM = ["model=kneser_ney", "model.order=3"]
TRIHEAD = ["model=depngram_kn", "model.order=3", "model.supervised=true", "length_limit=80"]


def thinned(lists: Path, every: int, runs: Path) -> Path:
    """A file of every Nth list."""
    path = runs / f"every-{every}-{lists.stem}"
    with gzip.open(lists, "rt", encoding="utf-8") as lines:
        path.write_text("".join(list(lines)[::every]), "utf-8")
    return path


def remembered(path: Path, task: str, *keys: str) -> dict[str, Any]:
    """The report of a slow task, kept in its run's folder."""
    if not path.exists():
        path.write_text(json.dumps(evaluated(task, [path.parent], *keys)))
    return json.loads(path.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    for name in ("treebanks", "lists", "runs"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--beam", type=int, default=PAPER_BEAM)
    parser.add_argument("--every", type=int, default=1)
    options = parser.parse_args()
    options.runs.mkdir(parents=True, exist_ok=True)
    dev, test = (
        thinned(options.lists / f"{split}.jsonl.gz", options.every, options.runs)
        for split in ("dev", "test")
    )
    schemes = sorted(path for path in options.treebanks.iterdir() if path.is_dir())
    models = [
        (f"{name} {scheme.name}", scheme, ["model=arc_standard", f"model.labelled={labelled}"])
        for name, labelled in (("unlabelled", "false"), ("labelled", "true"))
        for scheme in schemes
    ]
    models += [
        ("trigram", schemes[0], TRIGRAM),
        (f"trihead {schemes[0].name}", schemes[0], TRIHEAD),
    ]

    heading("model", "dev perplexity", "test perplexity", "weight", "dev WER", "test WER", "p")
    for name, scheme, keys in models:
        run = options.runs / name.replace(" ", "-")
        metrics = trained(run, *keys, *PREPROCESSING, *splits(scheme, "conllu"))
        cells = [f"{metrics[f'{split}_perplexity']:.1f}" for split in ("dev", "test")]
        rescoring = [f"input={test}", f"tune={dev}"]
        if metrics["model"] == "arc_standard":
            rescoring.append(f"beam={options.beam}")
        path = run / f"rescore-beam-{options.beam}-every-{options.every}.json"
        report = remembered(path, "rescore", *rescoring)
        rates = (f"{report[key]:.2%}" for key in ("tune_error_rate", "error_rate"))
        row(name, *cells, rounded(report["lm_weight"]), *rates, rounded(report["p_value"]))
    first = (f"{report[key]:.2%}" for key in ("tune_baseline_error_rate", "baseline_error_rate"))
    row("first choice", *[""] * 3, *first, "")
    row("oracle", *[""] * 4, f"{report['oracle_error_rate']:.2%}", "")
    print(f"\n{report['lists']:,} test lists, with {report['reference_length']:,} reference words.")


if __name__ == "__main__":
    main()
