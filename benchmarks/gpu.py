"""Check CUDA against the CPU on your own card, and time both.

    python benchmarks/gpu.py [CORPUS] [--models hybrid ...] [--iterations 2] [--device cuda:1]

Each model is trained on both devices, on CORPUS or the demo corpus, and scores its training text.
`arc_standard` needs a treebank. The exit status is 1 if the devices disagree:

- "training" compares the dev figures of the two models. A card draws other random numbers, so a
  model that draws any is held to a wider bound.
- "scores" is the largest relative difference in ln P(S), for one model loaded on both devices.
- "repeats" says whether two runs with deterministic=true gave the same bytes.
"""

import argparse
import logging
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import torch

from depngram_torch import UserError, load
from depngram_torch.corpus.dataset import DataSettings, load_dataset
from depngram_torch.models.registry import KINDS
from depngram_torch.runtime.device import choose_device
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.api import fit

T = TypeVar("T")

ROUNDING, CHANCE = 2e-3, 5e-2  # the relative differences that pass
RANDOM = ("hybrid_neural", "dmv")
COLUMNS = (
    *("model", "train, CPU (s)", "train, GPU (s)", "deterministic (s)", "GPU peak (MB)"),
    *("score, CPU (words/s)", "score, GPU (words/s)", "training", "scores", "repeats", "verdict"),
)


def timed(work: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    result = work()
    torch.cuda.synchronize()
    return result, time.perf_counter() - started


def compare(
    kind: str, train: list[Sentence], dev: list[Sentence], card: torch.device, iterations: int
) -> list[str]:
    """The model's row of the table."""
    run = partial(fit, train, kind, dev, [], iterations)
    with TemporaryDirectory() as scratch:
        first, second = Path(scratch, "first"), Path(scratch, "second")
        run(device=card, deterministic=True, folder=first)  # which also warms the card up
        strict = run(device=card, deterministic=True, folder=second).metrics["seconds"]
        repeats = len({(f / "model.safetensors").read_bytes() for f in (first, second)}) == 1
        torch.cuda.reset_peak_memory_stats()
        on_card = run(device=card, folder=first, overwrite=True).metrics
        peak = torch.cuda.max_memory_allocated()
        on_cpu = run(device="cpu", folder=second, overwrite=True).metrics
        models = [load(first, device) for device in (torch.device("cpu"), card)]
        (expected, slow), (found, fast) = (timed(partial(m.log_probs, train)) for m in models)

    figures = [metrics[f"dev_{models[0].measure}"] for metrics in (on_cpu, on_card)]
    training = 0 if figures[0] == figures[1] else abs(figures[1] / figures[0] - 1)
    alike = (found == expected) | (found.isnan() & expected.isnan())
    scores = float((found / expected - 1).abs().masked_fill(alike, 0).max())
    agree = training <= (CHANCE if kind in RANDOM else ROUNDING) and scores <= ROUNDING and repeats
    words = sum(map(len, train))
    return [
        f"`{kind}`",
        *(f"{seconds:.1f}" for seconds in (on_cpu["seconds"], on_card["seconds"], strict)),
        *(f"{figure:,.0f}" for figure in (peak / 1e6, words / slow, words / fast)),
        *(f"{training:.0e}", f"{scores:.0e}", "yes" if repeats else "no"),
        "agree" if agree else "DIFFER",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", nargs="?")
    parser.add_argument("--models", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--iterations", type=int, default=2)
    parser.add_argument("--device", default="cuda")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    try:
        card = choose_device(options.device)
        data = load_dataset(DataSettings(options.corpus))
    except UserError as error:
        sys.exit(str(error))
    if card.type != "cuda" or not data.dev:
        sys.exit("This needs a CUDA device, and at least ten sentences.")
    torch.cuda.set_device(card)
    print(
        f"{torch.cuda.get_device_name()}; {torch.get_num_threads()} CPU threads; PyTorch "
        f"{torch.__version__}; {data.train.word_count:,} words, {options.iterations} iterations\n"
    )
    print(f"| {' | '.join(COLUMNS)} |\n" + "|---" * len(COLUMNS) + "|")
    verdicts = []
    for kind in options.models:
        try:
            row = compare(kind, list(data.train), data.dev, card, options.iterations)
        except UserError as error:
            print(f"{kind} is left out: {error}", file=sys.stderr)
            continue
        verdicts.append(row[-1] == "agree")
        print(f"| {' | '.join(row)} |", flush=True)
    sys.exit(not (verdicts and all(verdicts)))


if __name__ == "__main__":
    main()
