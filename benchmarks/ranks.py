"""Time whole runs: one single-threaded process, then two single-threaded ranks on 127.0.0.1.

    python benchmarks/ranks.py [KEY=VALUE ...]

The keys go to train.py. The two take turns, since a shared machine's speed drifts.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

ROUNDS = 3
TRAIN = str(Path(__file__).resolve().parents[1] / "train.py")
LAUNCHERS = {
    "one process": [],
    "two ranks": ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"],
}


def timed(launcher: list[str], keys: list[str]) -> tuple[float, float]:
    """Seconds from start to exit, and the perplexity on dev."""
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    with TemporaryDirectory() as folder:
        command = [sys.executable, *launcher, TRAIN, "device=cpu", *keys, f"hydra.run.dir={folder}"]
        start = time.perf_counter()
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - start
        if done.returncode:
            sys.exit(done.stderr)
        return seconds, json.loads(Path(folder, "metrics.json").read_text())["dev_perplexity"]


def main(keys: list[str]) -> None:
    times: dict[str, list[float]] = {name: [] for name in LAUNCHERS}
    for _ in range(ROUNDS):
        for name, launcher in LAUNCHERS.items():
            seconds, perplexity = timed(launcher, keys)
            times[name].append(seconds)
            print(f"{name}: {seconds:.1f} s, dev perplexity {perplexity:.4f}", flush=True)
    one, two = map(median, times.values())
    print(f"medians: {one:.1f} s and {two:.1f} s, or {one / two:.2f} times as fast")


if __name__ == "__main__":
    main(sys.argv[1:])
