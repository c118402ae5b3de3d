"""Tiny runs that were cut short, kept so that later releases prove that they can finish them.

    python tests/cut_runs.py

stores one set for the format of the package that Python imports. Each run is a real run folder of
`train.py`, with its corpus's path made relative. Beside it is what an unbroken run gave, and
beside the archive are the weights that the same release tuned in each remaining iteration.
"""

import json
import os
import shutil
import tarfile
from contextlib import chdir, contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from torch.nn.utils import parameters_to_vector

from depngram_torch import load
from depngram_torch.cli.train import main
from depngram_torch.em import cross_validation
from depngram_torch.models import depngram
from depngram_torch.models.hybrid_neural import gate
from depngram_torch.models.registry import KINDS
from depngram_torch.training.monitor import Monitor
from depngram_torch.upgrade import FORMAT_VERSION

DATA = Path(__file__).resolve().parent / "data"
SENTENCES = ["the dog barks", "a cat sees the old dog", "the zebra sleeps"]
# For each model, its keys and how many iterations it has left. All else is at its default.
RUNS = {
    "depngram": ({"order": 3}, 4),
    "depngram_kn": ({"order": 3}, 3),
    "hybrid": ({}, 2),
    "hybrid_neural": ({"size": 8}, 2),
    "syntactic": ({"size": 8}, 2),
    "pdg": ({}, 3),
    "headword": ({}, 1),
    "arc_standard": ({"trees": 2}, 11),
    "dmv": ({}, 2),
    "parser": ({"size": 8, "networks": 1, "folds": 2}, 2),
}


def make(kind, keys, left):
    words = [f"model={kind}", *(f"model.{key}={value}" for key, value in keys.items())]
    words += ["data.train=tiny.conllu", "data.dev=tiny.conllu", "data.holdout=0", "device=cpu"]
    words += ["data.tune_on_repeats=true"]
    words += ["data.trees=tiny.conllu"] * (kind == "parser")
    main([*words, "hydra.run.dir=whole", "overwrite=true"])
    metrics = json.loads(Path("whole/metrics.json").read_text())
    scores = load("whole").log_probs(SENTENCES).tolist()
    unbroken = {"keys": keys, "scores": dict(zip(SENTENCES, map(str, scores), strict=True))}
    unbroken |= {name: metrics[name] for name in ("curves", "chosen_iterations")}
    Path(f"{kind}.json").write_text(json.dumps(unbroken))

    saved, ended = sum(len(stage["dev"]) for stage in metrics["curves"].values()) - left, count()

    def interrupt(*_):
        if next(ended) == saved:
            raise KeyboardInterrupt

    with patch.object(Monitor, "end_iteration", interrupt), suppress(SystemExit):
        main([*words, f"hydra.run.dir={kind}"])
    assert Path(kind, "state/progress.json").exists()
    for record in (Path(kind, ".hydra/overrides.yaml"), Path(kind, "run.json")):
        record.write_text(record.read_text().replace(f"{Path.cwd()}{os.sep}", ""))


@contextmanager
def tuning_by(for_weights, for_neural_gate):
    """Has each function stand in for a tuner. It gets that tuner, and then its arguments."""
    wrapped = partial(for_weights, depngram.tune)
    with (
        patch.object(depngram, "tune", wrapped),
        patch.object(cross_validation, "tune", wrapped),
        patch.object(gate, "tuned", partial(for_neural_gate, gate.tuned)),
    ):
        yield


def tuned_on_resuming(kind):
    tuned = []

    def record(tune, *arguments):
        weights, perplexity = tune(*arguments)
        tuned.append(weights.tolist())
        return weights, perplexity

    def record_gate(tune, network, dev):
        tensors = tune(network, dev)
        tuned.append(parameters_to_vector(network.gate.parameters()).tolist())
        return tensors

    with tuning_by(record, record_gate):
        main([f"resume={kind}"])
    return tuned


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    (DATA / "cut").mkdir(exist_ok=True)
    with (
        # "x": a released set is never written again
        tarfile.open(DATA / "cut" / f"format{FORMAT_VERSION}.tar.xz", "x:xz") as archive,
        TemporaryDirectory() as scratch,
        chdir(scratch),
    ):
        shutil.copy(DATA / "tiny.conllu", ".")
        kinds = sorted(RUNS.keys() & set(KINDS))
        for kind in kinds:
            make(kind, *RUNS[kind])
        shutil.rmtree("whole")
        for path in sorted(Path().iterdir()):
            archive.add(path, filter=anonymous)
        tuned = {kind: tuned_on_resuming(kind) for kind in kinds}
    (DATA / "cut" / f"format{FORMAT_VERSION}.json").write_text(json.dumps(tuned) + "\n")
