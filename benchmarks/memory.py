"""Peak memory: beside the estimate of the check before training, and for each number of ranks.

python benchmarks/memory.py estimates data [--models depngram hybrid]
python benchmarks/memory.py ranks data [--ranks 1 2 4] [--train train-small]

Each run has a process of its own, which is this file with `train` and the keys of train.py.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

from tables import heading, row, splits

CASES = (("depngram", 2), ("depngram", 3), ("depngram_kn", 2), ("hybrid", 5), ("kneser_ney", 5))


def train(folder: str, *keys: str) -> None:
    """Run train.py, and write this rank's figures into `folder`."""
    import psutil

    from depngram_torch.cli.train import main
    from depngram_torch.runtime import memory

    figures: dict[str, int] = {}

    def record(learner: Any, local_ranks: int) -> None:
        figures.update(held=psutil.Process().memory_info().rss, estimate=learner.memory().total)

    with patch("depngram_torch.training.loop.check_memory", record):
        main([*keys, "device=cpu", f"hydra.run.dir={folder}/run"])
    figures["peak"] = memory.peak()
    Path(folder, f"rank{os.environ.get('RANK', 0)}.json").write_text(json.dumps(figures))


def measured(keys: list[str], ranks: int = 1) -> tuple[dict[str, int], dict[str, Any]]:
    """The figures of the rank with the highest peak, and the run's metrics."""
    torchrun = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    launcher = [*torchrun, "--master-addr=127.0.0.1"] if ranks > 1 else []
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    with TemporaryDirectory() as folder:
        command = [sys.executable, *launcher, __file__, "train", folder, *keys]
        subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
        each = [json.loads(path.read_text()) for path in Path(folder).glob("rank*.json")]
        metrics = json.loads(Path(folder, "run", "metrics.json").read_text())
    return max(each, key=lambda figures: figures["peak"]), metrics


def sizes(figures: dict[str, int]) -> list[str]:
    """The estimate is of what the process will add to what it holds at the check."""
    expected, peak = figures["held"] + figures["estimate"], figures["peak"]
    shown = (figures["held"], expected, peak)
    return [*(f"{size / 1e9:.2f} GB" for size in shown), f"{expected / peak - 1:+.0%}"]


SIZES = ("held at the check", "estimated peak", "peak", "error")


def estimates(options: argparse.Namespace) -> None:
    heading("model", "order", *SIZES)
    text = splits(options.data / options.corpus, train=options.train or "train-small")
    for model, order in CASES:
        if model in options.models:
            # Later iterations take no more than the second.
            short = ["train.iterations=2"] * (model != "kneser_ney")
            figures, _ = measured([f"model={model}", f"model.order={order}", *short, *text])
            row(f"`{model}`", order, *sizes(figures))


def ranks(options: argparse.Namespace) -> None:
    heading("ranks", *SIZES, "parameters", "test perplexity")
    text = splits(options.data / options.corpus, train=options.train or "train")
    for count in options.ranks:
        figures, metrics = measured(["model.order=3", "train.iterations=2", *text], count)
        results = f"{metrics['parameters']:,}", f"{metrics['test_perplexity']:.5f}"
        row(count, *sizes(figures), *results)


if __name__ == "__main__":
    if sys.argv[1:2] == ["train"]:
        train(*sys.argv[2:])
        sys.exit()
    tables = {table.__name__: table for table in (estimates, ranks)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("data", type=Path)
    parser.add_argument("--corpus", default="europarl-en")
    parser.add_argument("--train", help="the training file's name, without its suffix")
    parser.add_argument("--models", nargs="+", default=[model for model, _ in CASES])
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    arguments = parser.parse_args()
    tables[arguments.table](arguments)
