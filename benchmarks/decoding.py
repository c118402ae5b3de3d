"""Word errors and time in pyctcdecode, beside KenLM. Prints the tables of docs/results/decoding.md.

python benchmarks/decoding.py same data/librispeech-ctc data/novels-en runs/decoding
python benchmarks/decoding.py models data/librispeech-ctc data/novels-en runs/decoding ['KEYS' ...]

`same` decodes with the whole corpus's 4-gram, in KenLM and here. `models` trains KenLM's 5-gram and
the hybrids on train-small, and tunes each one's weights on dev; each quoted argument is one row's
keys for train.py. Finished runs are reused. Times are CPU seconds. Needs pyctcdecode and `kenlm`.
"""

import json
import re
import sys
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyctcdecode import build_ctcdecoder
from queries import exported
from tables import heading, row, splits, trained

from depngram_torch.decoders import pyctcdecode_decoder
from depngram_torch.rescoring.error_rates import count_errors, p_value

ALPHAS, BETAS = (0.05, 0.1, 0.2, 0.3, 0.5), (-1.0, 1.0)
FIXED: dict[str, Any] = {"alpha": 0.3, "beta": 0.0}
RESAMPLES = 10_000
HYBRIDS = [
    "model=hybrid model.min_pair_count=0.2",
    "model=hybrid_neural model.size=128 model.dropout=0.1 train.iterations=3",
]


@dataclass
class Decoded:
    transcripts: list[str]
    errors: np.ndarray  # for each clip
    words: int
    seconds: float

    @property
    def rate(self) -> str:
        return f"{self.errors.sum() / self.words:.2%} ({self.errors.sum()})"


class Clips:
    def __init__(self, folder: Path, split: str) -> None:
        lines = (folder / f"{split}.ref").read_text(encoding="utf-8").splitlines()
        self.references = dict(line.split(maxsplit=1) for line in lines)
        with np.load(folder / f"{split}.npz") as arrays:
            self.logits = [arrays[name].astype(np.float32) for name in self.references]

    def decode(self, decoder: Any) -> Decoded:
        start = time.process_time()
        transcripts = list(map(decoder.decode, self.logits))
        seconds = time.process_time() - start
        pairs = zip(self.references.values(), transcripts, strict=True)
        errors = np.array([count_errors(truth, [text], "word")[0] for truth, text in pairs])
        words = sum(len(truth.split()) for truth in self.references.values())
        return Decoded(transcripts, errors, words, seconds)


def same(test: Clips, labels: list[str], arpa: Path) -> None:
    kenlm = test.decode(build_ctcdecoder(labels, str(arpa), **FIXED))
    ours = test.decode(pyctcdecode_decoder(arpa, labels, **FIXED))
    heading("model", "word errors", "transcripts equal to KenLM's", "time")
    for name, result in [
        ("none", test.decode(build_ctcdecoder(labels))),
        ("the ARPA file in KenLM", kenlm),
        ("the ARPA file here", ours),
    ]:
        equal = sum(map(str.__eq__, result.transcripts, kenlm.transcripts))
        row(name, result.rate, f"{equal} of {len(test.logits)}", f"{result.seconds:.1f} s")


def tuned(decoder: Any, dev: Clips) -> tuple[float, float, Decoded]:
    """The alpha and then the beta with the fewest errors on dev; among equals, the first tried."""
    results: dict[tuple[float, float], Decoded] = {}

    def best_with(weights: list[tuple[float, float]]) -> tuple[float, float]:
        for alpha, beta in weights:
            decoder.reset_params(alpha=alpha, beta=beta)
            results[alpha, beta] = dev.decode(decoder)
        return min(results, key=lambda pair: results[pair].errors.sum())

    alpha, _ = best_with([(alpha, 0.0) for alpha in ALPHAS])
    alpha, beta = best_with([(alpha, beta) for beta in BETAS])
    return alpha, beta, results[alpha, beta]


def against(result: Decoded, kenlm: Decoded) -> tuple[str, str]:
    """The change in errors with its 95% bootstrap interval over clips, and the paired test's p."""
    drawn = np.random.default_rng(0).integers(
        len(kenlm.errors), size=(RESAMPLES, len(kenlm.errors))
    )
    changes = result.errors[drawn].sum(1) / kenlm.errors[drawn].sum(1) - 1
    low, high = np.quantile(changes, [0.025, 0.975])
    change = result.errors.sum() / kenlm.errors.sum() - 1
    p = p_value((result.errors - kenlm.errors).tolist())
    return f"{change:+.1%} ({low:+.0%} to {high:+.0%})", f"{p:.2g}"


def models(
    dev: Clips, test: Clips, labels: list[str], corpus: Path, runs: Path, rows: list[str]
) -> None:
    arpa = exported(corpus, runs, "train-small", 5)
    fixed = f"test at {FIXED['alpha']}, {FIXED['beta']:g}"
    columns = "alpha, beta", "dev", "test", "against KenLM", "p", "time", fixed
    heading("model", "perplexity", *columns)
    # The first is KenLM. Each `build` makes a new decoder, whose caches are empty.
    builders: list[tuple[str, dict[str, Any], Any]] = [
        ("KenLM", trained(arpa.with_suffix("")), partial(build_ctcdecoder, labels, str(arpa)))
    ]
    data = ["data.drop_punctuation=true", *splits(corpus, train="train-small")]
    for keys in rows:
        run = runs / re.sub(r"[^\w.]+", "-", keys)
        metrics = trained(run, *keys.split(), *data)
        builders.append(
            (f"`{metrics['model']}`", metrics, partial(pyctcdecode_decoder, run, labels))
        )
    results = []
    for name, metrics, build in builders:
        alpha, beta, on_dev = tuned(build(), dev)
        results.append(result := test.decode(build(alpha=alpha, beta=beta)))
        versus = against(result, results[0]) if results[1:] else ("", "")
        figures = on_dev.rate, result.rate, *versus, f"{result.seconds:.1f} s"
        at_fixed = test.decode(build(**FIXED)).rate
        row(name, f"{metrics['test_perplexity']:.0f}", f"{alpha}, {beta:g}", *figures, at_fixed)
    plain = build_ctcdecoder(labels)
    none = test.decode(plain)
    figures = dev.decode(plain).rate, none.rate, *against(none, results[0]), f"{none.seconds:.1f} s"
    row("none", "", "", *figures, "")


def main(table: str, speech: Path, corpus: Path, runs: Path, rows: list[str]) -> None:
    labels, test = json.loads((speech / "labels.json").read_text()), Clips(speech, "test")
    if table == "same":
        same(test, labels, exported(corpus, runs, "train", 4))
    else:
        models(Clips(speech, "dev"), test, labels, corpus, runs, rows)


if __name__ == "__main__":
    if len(sys.argv) < 5 or sys.argv[1] not in ("same", "models"):
        sys.exit(__doc__)
    speech, corpus, runs = map(Path, sys.argv[2:5])
    main(sys.argv[1], speech, corpus, runs, sys.argv[5:] or HYBRIDS)
