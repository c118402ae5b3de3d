"""Time whole runs: one thread, two threads, and two single-threaded ranks on 127.0.0.1.

    python benchmarks/ranks.py [--rounds 3] [KEY=VALUE ...]

The keys go to train.py. The three take turns, since a shared machine's speed drifts.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from tables import heading, row

TRAIN = str(Path(__file__).resolve().parents[1] / "train.py")
TORCHRUN = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
WAYS = {"One thread": ([], 1), "Two threads": ([], 2), "Two ranks": (TORCHRUN, 1)}


def timed(launcher: list[str], threads: int, keys: list[str]) -> tuple[float, float, float]:
    """Seconds from start to exit, the first process's peak bytes, and the perplexity on dev."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback}
    environment |= dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    with TemporaryDirectory() as folder:
        command = [sys.executable, *launcher, TRAIN, "device=cpu", *keys, f"hydra.run.dir={folder}"]
        start = time.perf_counter()
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - start
        if done.returncode:
            sys.exit(done.stderr)
        metrics = json.loads(Path(folder, "metrics.json").read_text())
    return seconds, metrics["peak_memory_bytes"], metrics["dev_perplexity"]


def main(keys: list[str], rounds: int) -> None:
    runs = [[timed(*way, keys) for way in WAYS.values()] for _ in range(rounds)]
    heading("", "median time", "peak memory", "dev perplexity")
    for name, own in zip(WAYS, zip(*runs, strict=True), strict=True):
        seconds, peak, perplexity = map(median, zip(*own, strict=True))
        row(name, f"{seconds:.1f} s", f"{peak / 1e9:.1f} GB", f"{perplexity:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("keys", nargs="*")
    parser.add_argument("--rounds", type=int, default=3)
    main(**vars(parser.parse_intermixed_args()))
