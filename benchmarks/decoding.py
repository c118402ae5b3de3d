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
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from pyctcdecode import build_ctcdecoder
from queries import exported
from tables import heading, row, splits, trained

from depngram_torch.decoders import pyctcdecode_decoder
from depngram_torch.tasks.error_rates import count_errors, p_value

ALPHAS, BETAS = (0.1, 0.2, 0.3, 0.5, 0.7), (0.0, 1.0, 2.0)
RESAMPLES = 10_000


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
    weights: dict[str, Any] = {"alpha": 0.3, "beta": 0.0}
    kenlm = test.decode(build_ctcdecoder(labels, str(arpa), **weights))
    ours = test.decode(pyctcdecode_decoder(arpa, labels, **weights))
    heading("model", "word errors", "transcripts equal to KenLM's", "time")
    for name, result in [
        ("none", test.decode(build_ctcdecoder(labels))),
        ("the ARPA file in KenLM", kenlm),
        ("the ARPA file here", ours),
    ]:
        equal = sum(map(str.__eq__, result.transcripts, kenlm.transcripts))
        row(name, result.rate, f"{equal} of {len(test.logits)}", f"{result.seconds:.1f} s")


def tuned(decoder: Any, dev: Clips) -> tuple[float, float, Decoded]:
    """Set the weights that make the fewest errors on dev, the smallest among equals."""
    results = {}
    for alpha, beta in product(ALPHAS, BETAS):
        decoder.reset_params(alpha=alpha, beta=beta)
        results[alpha, beta] = dev.decode(decoder)
    alpha, beta = min(results, key=lambda weights: results[weights].errors.sum())
    decoder.reset_params(alpha=alpha, beta=beta)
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
    decoder = build_ctcdecoder(labels, str(arpa))
    alpha, beta, on_dev = tuned(decoder, dev)
    kenlm = test.decode(decoder)
    heading("model", "perplexity", "alpha, beta", "dev", "test", "against KenLM", "p", "time")
    plain = build_ctcdecoder(labels)
    none = test.decode(plain)
    time_of = "{0.seconds:.1f} s".format
    row("none", "", "", dev.decode(plain).rate, none.rate, *against(none, kenlm), time_of(none))
    perplexity = f"{trained(arpa.with_suffix(''))['test_perplexity']:.0f}"
    row("KenLM", perplexity, f"{alpha}, {beta:g}", on_dev.rate, kenlm.rate, "", "", time_of(kenlm))
    data = ["data.drop_punctuation=true", *splits(corpus, train="train-small")]
    for keys in rows:
        run = runs / re.sub(r"[^\w.]+", "-", keys)
        metrics = trained(run, *keys.split(), *data)
        alpha, beta, on_dev = tuned(pyctcdecode_decoder(run, labels), dev)
        result = test.decode(pyctcdecode_decoder(run, labels, alpha, beta))  # with empty caches
        figures = on_dev.rate, result.rate, *against(result, kenlm), time_of(result)
        perplexity = f"{metrics['test_perplexity']:.0f}"
        row(f"`{metrics['model']}`", perplexity, f"{alpha}, {beta:g}", *figures)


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
    main(sys.argv[1], speech, corpus, runs, sys.argv[5:] or ["model=hybrid", "model=hybrid_neural"])
