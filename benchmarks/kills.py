"""Kill training at random moments, resume it, and compare it with an unbroken run.

    python benchmarks/kills.py [--kills 10] [KEY=VALUE ...]

The keys go to train.py. One kill in five falls between the run folder's first file and its first
saved state, and the others between then and the end. SIGKILL takes turns with SIGTERM and SIGINT.
"""

import argparse
import json
import random
import signal
import subprocess
import sys
import time
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

TRAIN = [sys.executable, str(Path(__file__).resolve().parents[1] / "train.py")]
STATE = Path("state", "progress.json")
SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL, signal.SIGINT)


def start(keys: list[str], folder: Path) -> subprocess.Popen[str]:
    """Returns once the run has recorded its command."""
    process = subprocess.Popen(
        [*TRAIN, *keys, f"hydra.run.dir={folder}"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for(folder / ".hydra" / "overrides.yaml", process)
    return process


def wait_for(path: Path, process: subprocess.Popen[str]) -> None:
    while not path.exists():
        if process.poll() is not None and not path.exists():
            sys.exit(process.communicate()[1] + f"The run ended without writing {path.name}.")
        time.sleep(0.01)


def result(folder: Path) -> tuple[dict[str, Any], str]:
    """The metrics but for time and memory, and the model's header, which has its checksums."""
    metrics = json.loads((folder / "metrics.json").read_bytes())
    del metrics["seconds"], metrics["peak_memory_bytes"]
    return metrics, (folder / "model.json").read_text(encoding="utf-8")


def saved_iterations(folder: Path) -> int:
    path = folder / STATE
    stages = json.loads(path.read_bytes())["stages"] if path.exists() else []
    return sum(len(stage["dev"]) for stage in stages)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("keys", nargs="*")
    options = parser.parse_args()
    moments, signals = random.Random(options.seed), cycle(SIGNALS)
    verdicts: list[bool] = []
    with TemporaryDirectory() as scratch:
        unbroken = Path(scratch, "unbroken")
        process, began = start(options.keys, unbroken), time.perf_counter()
        wait_for(unbroken / STATE, process)
        setup = time.perf_counter() - began
        wait_for(unbroken / "metrics.json", process)
        training = time.perf_counter() - began - setup
        process.communicate()
        while len(verdicts) < options.kills:
            folder = Path(scratch, str(time.time_ns()))
            early = len(verdicts) % 5 == 0
            moment, number = moments.uniform(0, setup if early else training), next(signals)
            process = start(options.keys, folder)
            if not early:
                wait_for(folder / STATE, process)
            time.sleep(moment)
            process.send_signal(number)
            errors = process.communicate()[1]
            if (folder / "metrics.json").exists():  # too late, so it proves nothing
                continue
            saved = saved_iterations(folder)
            subprocess.run([*TRAIN, f"resume={folder}"], check=True, capture_output=True)
            verdicts.append(result(folder) == result(unbroken))
            print(
                f"{number.name:7} with {saved:2} iterations saved: "
                + ("same metrics and bytes" if verdicts[-1] else "DIFFERENT")
                + (", with a traceback" if "Traceback" in errors else ""),
                flush=True,
            )
    print(f"{sum(verdicts)} of {len(verdicts)} killed runs resumed to the unbroken run's result")
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
