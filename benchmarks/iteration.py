"""Time a whole order-2 EM iteration, and parsing, beside supar's charts for the same sentences.

python benchmarks/iteration.py TRAIN DEV [DEVICE]
"""

import sys
import time
import warnings
from collections import Counter
from statistics import median

import torch
from chart import forward_backward, problem, supar_chart

from depngram_torch.models.depngram import DepngramLearner, DepngramSettings
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.dataset import DataSettings, load_dataset

ITERATIONS = 3
PARSED = 100_000
SUPAR_BATCHES = (256, 1024, 4096)


def supar_seconds(lengths: Counter[int], device: torch.device) -> float:
    """Forward and backward for all the sentences, from the best rate at each length."""
    chart, total = supar_chart(), 0.0
    for length, count in lengths.items():
        rates = []
        for size in SUPAR_BATCHES * 2:
            scores, sizes = problem(size, length, device)
            start = time.perf_counter()
            forward_backward(chart, scores, sizes)
            rates.append((time.perf_counter() - start) / size)
        total += count * min(rates)
    return total


def main(train: str, dev: str, device: str = "cpu") -> None:
    warnings.simplefilter("ignore")
    settings, runtime = DepngramSettings(), Runtime(torch.device(device))
    data = load_dataset(DataSettings(train=train, dev=dev, holdout=0), settings.length_limit())
    learner = DepngramLearner(settings, data, runtime)
    stage = learner.stage([], ITERATIONS)
    state, seconds = stage.start(), []
    for iteration in range(1, ITERATIONS + 1):
        start = time.perf_counter()
        step = stage.step(state, iteration)
        seconds.append(time.perf_counter() - start)
        state = step.state
    ours = median(seconds)
    print(f"one iteration (look-up, chart, counts, M-step, tuning on dev): {ours:.2f} s")

    model, sentences = learner.model([stage.complete(step.result)]), data.train[:PARSED]
    start = time.perf_counter()
    model.parse(sentences)
    print(f"parsing: {len(sentences) / (time.perf_counter() - start):,.0f} sentences a second")

    theirs = supar_seconds(Counter(map(len, data.train)), runtime.device)
    print(f"supar's charts alone: {theirs:.1f} s, or {theirs / ours:.1f} iterations")


if __name__ == "__main__":
    main(*sys.argv[1:])
