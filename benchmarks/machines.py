"""Train as two machines would, kill one, resume, and compare with an unbroken run.

    python benchmarks/machines.py CORPUS [--victim 1] [KEY=VALUE ...]

Each machine is a `torchrun --nnodes=2` command on 127.0.0.1, in a folder of its own with its own
copy of CORPUS. The keys go to train.py. The victim is killed outright once a state is saved.
"""

import argparse
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

TRAIN = str(Path(__file__).resolve().parents[1] / "train.py")
PATIENCE = 600  # seconds


def start(folders: list[Path], keys: list[str]) -> list[subprocess.Popen[bytes]]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    machines = []
    for rank, folder in enumerate(folders):
        command = [*torchrun, f"--node-rank={rank}", TRAIN, *keys]
        with (folder / "log").open("wb") as log:
            machines.append(
                subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
            )
    return machines


def kill(machine: subprocess.Popen[bytes]) -> None:
    """torchrun and its ranks at once, as a power cut would."""
    if machine.poll() is None:
        for process in [psutil.Process(machine.pid), *psutil.Process(machine.pid).children(True)]:
            process.kill()


def finish(machines: list[subprocess.Popen[bytes]], folders: list[Path]) -> list[int]:
    """Wait for the machines, and show what they said of trouble and of resuming."""
    try:
        statuses = [machine.wait(PATIENCE) for machine in machines]
    finally:
        for machine in machines:
            kill(machine)
    for rank, folder in enumerate(folders):
        for line in (folder / "log").read_text().splitlines():
            if line.startswith(("error:", "PyTorch says", "To go on")) or "resuming" in line:
                print(f"  machine {rank}: {line}")
    return statuses


def result(run: Path) -> tuple[dict[str, Any], bytes]:
    metrics = json.loads((run / "metrics.json").read_bytes())
    return metrics["curves"], (run / "model.safetensors").read_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("keys", nargs="*")
    parser.add_argument("--victim", type=int, choices=(0, 1), default=1)
    options = parser.parse_intermixed_args()
    keys = [f"data.train={options.corpus.name}", *options.keys]
    with TemporaryDirectory() as scratch:
        folders = [Path(scratch, f"machine{rank}") for rank in range(2)]
        for folder in folders:
            folder.mkdir()
            shutil.copy(options.corpus, folder)
        if any(finish(start(folders, [*keys, "hydra.run.dir=whole"]), folders)):
            sys.exit("The unbroken run failed.")

        machines = start(folders, [*keys, "hydra.run.dir=cut"])
        while not (folders[0] / "cut/state/progress.json").exists() and machines[0].poll() is None:
            time.sleep(0.01)
        kill(machines[options.victim])
        killed = time.perf_counter()
        statuses = finish(machines, folders)
        if (folders[0] / "cut/metrics.json").exists():
            sys.exit("The run ended before the kill; give it more text or iterations.")
        seconds, status = time.perf_counter() - killed, statuses[1 - options.victim]
        print(f"Machine {options.victim} was killed.", end=" ")
        print(f"The other ended {seconds:.0f} s later, with status {status}.")

        if any(finish(start(folders, ["resume=cut"]), folders)):
            sys.exit("Resuming failed.")
        same = result(folders[0] / "cut") == result(folders[0] / "whole")
        print(f"The resumed run has {'the same' if same else 'DIFFERENT'} curves and bytes.")
        print("Machine 1 holds:", *sorted(path.name for path in folders[1].iterdir()))
    sys.exit(not same)


if __name__ == "__main__":
    main()
