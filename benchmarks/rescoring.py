"""Train models and print their error rates in rescoring or conversion. Finished runs are reused.

python benchmarks/rescoring.py novels data runs/novels
python benchmarks/rescoring.py conversion data/wikipedia-ja runs/conversion ['KEY=VALUE ...' ...]

Each quoted argument is one row: the keys for train.py.
"""

import json
import re
import shlex
import sys
from pathlib import Path
from typing import Any

from tables import evaluated, heading, rounded, row, splits, spoken_novels, trained

from depngram_torch.rescoring.error_rates import count_errors, p_value
from depngram_torch.rescoring.nbest import read_lists

TRIGRAM = "model=kneser_ney model.order=3"
CONVERSION = [
    *(f"model=headword_{variant}" for variant in ("wtm", "hbm", "dlm1", "pw_dlm1", "dlm2")),
    "model=headword",
]


def run_for(runs: Path, keys: list[str], data: list[str]) -> Path:
    """The trained run for `keys`. Their own `data.train` replaces all of `data`."""
    folder = runs / re.sub(r"[^\w.]+", "-", " ".join(keys))
    own_data = any(key.startswith("data.train=") for key in keys)
    trained(folder, *([] if own_data else data), *keys)
    return folder


def outcome(report: dict[str, Any]) -> tuple[str, str, str]:
    reduction = 1 - report["error_rate"] / report["baseline_error_rate"]
    return f"{report['error_rate']:.2%}", f"{reduction:.1%}", rounded(report["p_value"])


def novels(data: Path, runs: Path) -> None:
    """Each model is compared with the first, the 5-gram of the same text."""
    text, lists = data / "novels-en", data / "librispeech-nbest"
    models = {
        f"`{kind}`": spoken_novels(text, runs, kind)
        for kind in ("kneser_ney", "hybrid", "hybrid_neural", "syntactic")
    }
    large, mixed = spoken_novels(text, runs, "kneser_ney", train="train"), runs / "mixture"
    members = f"model.members=[{models['`hybrid`']},{large}]"
    trained(mixed, "model=mixture", members, *splits(text)[1:])
    models |= {"`kneser_ney` of all the novels": large, "That, mixed with `hybrid`": mixed}

    test = lists / "test.jsonl.gz"
    references = [nbest.reference or "" for nbest in read_lists(str(test))]
    heading("model", "perplexity", "dev WER", "test WER", "test errors", "p")
    errors: list[list[int]] = []
    for name, run in models.items():
        choices = runs / f"{run.name}-choices.jsonl"
        keys = f"input={test}", f"tune={lists / 'dev.jsonl.gz'}", f"output={choices}"
        report = evaluated("rescore", [run], *keys)
        texts = [json.loads(line)["text"] for line in choices.read_text("utf-8").splitlines()]
        pairs = zip(references, texts, strict=True)
        errors.append([count_errors(truth, [text], "word")[0] for truth, text in pairs])
        differences = [own - first for own, first in zip(errors[-1], errors[0], strict=True)]
        rates = (f"{report[key]:.2%}" for key in ("tune_error_rate", "error_rate"))
        p = rounded(p_value(differences)) if errors[1:] else ""
        row(name, f"{trained(run)['test_perplexity']:.1f}", *rates, f"{sum(errors[-1]):,}", p)
    for name, key in (("First choice", "baseline_error_rate"), ("Oracle", "oracle_error_rate")):
        on_dev = f"{report[f'tune_{key}']:.2%}" if f"tune_{key}" in report else ""
        count = round(report[key] * report["reference_length"])
        row(name, "", on_dev, f"{report[key]:.2%}", f"{count:,}", "")


def conversion(data: Path, runs: Path, rows: list[str]) -> None:
    heading("model", "λ1", "λ2", "PW", "CER", "reduction", "p")
    files = splits(data, "conllu")
    lists = runs / "test.jsonl"
    for keys in rows or CONVERSION:
        written = [f"lists={lists}"] if keys == CONVERSION[0] else []
        run = run_for(runs, shlex.split(keys), files)
        report = evaluated("convert", [run], f"input={data / 'test.conllu.gz'}", *written)
        weights = (report[f"{name}_weight"] for name in ("headword", "bigram", "parse"))
        row(f"`{keys}`", *map(rounded, weights), *outcome(report))
    if not rows:
        # Taking WTM's score off the lists' own leaves the readings' for another model to join.
        swap = [run_for(runs, shlex.split(keys), files) for keys in (TRIGRAM, CONVERSION[0])]
        report = evaluated("rescore", swap, f"input={lists}", "lm_weight=[1,-1]", "unit=char")
        row(f"`{TRIGRAM}`", "", "", "", *outcome(report))
        row("oracle", "", "", "", f"{report['oracle_error_rate']:.2%}", "", "")


if __name__ == "__main__":
    if len(sys.argv) == 4 and sys.argv[1] == "novels":
        novels(Path(sys.argv[2]), Path(sys.argv[3]))
    elif len(sys.argv) >= 4 and sys.argv[1] == "conversion":
        conversion(Path(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:])
    else:
        sys.exit(__doc__)
