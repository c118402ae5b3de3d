"""Two ranks on 127.0.0.1 against one process."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch.distributed as dist

from depngram_torch.em.cross_validation import takers_of
from tests.contract import train_tiny

NEURAL_MODELS = ("hybrid_neural", "syntactic")
EM_MODELS = ("depngram", "depngram_kn", "hybrid", "pdg")

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="gloo on `lo`")


def figures(metrics):
    curves = [
        value for stage in metrics["curves"].values() for curve in stage.values() for value in curve
    ]
    return [*filter(None, curves), metrics.get("dev_perplexity") or metrics["dev_entropy"]]


@pytest.fixture(scope="module")
def two_ranks():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    environment = os.environ | group | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.models.test_ranks"],
            cwd=Path(__file__).parents[2],
            env=environment | {"RANK": str(rank)},
            stdout=subprocess.PIPE,
        )
        for rank in range(2)
    ]
    try:
        return [json.loads(process.communicate(timeout=250)[0]) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("kind", EM_MODELS)
def test_two_ranks_give_one_processes_figures(kind, two_ranks):
    assert two_ranks[0][kind] == pytest.approx(figures(train_tiny(kind).metrics), rel=1e-4)


def test_two_ranks_add_up_a_fold_that_they_split(two_ranks):
    alone = figures(train_tiny("hybrid", folds=3).metrics)
    assert two_ranks[0]["split fold"] == pytest.approx(alone, rel=1e-4)


@pytest.mark.parametrize(
    ("folds", "ranks", "imbalance", "takers"),
    [
        ([2] * 5, 2, 0.25, [[0, 0], [0, 0], [1, 1], [1, 1], [1, 1]]),
        ([2] * 5, 2, 0, [[0, 0], [0, 0], [0, 1], [1, 1], [1, 1]]),
        ([2] * 3, 2, 0.25, [[0, 0], [0, 1], [1, 1]]),
        ([3, 2], 2, 0, [[0, 0, 0], [1, 1]]),
        ([2, 2], 4, 0.25, [[0, 1], [2, 3]]),
        ([1, 1, 0], 1, 0, [[0], [0], []]),
    ],
)
def test_folds_are_split_only_where_whole_ones_would_be_uneven(folds, ranks, imbalance, takers):
    assert [fold.tolist() for fold in takers_of(folds, ranks, imbalance)] == takers


@pytest.mark.parametrize("kind", NEURAL_MODELS)
def test_the_neural_models_ranks_learn_the_same_weights(two_ranks, kind):
    (before, after), other = (rank[kind] for rank in two_ranks)
    assert after == other[1] > before


if __name__ == "__main__":
    dist.init_process_group("gloo")
    runs = {kind: train_tiny(kind).metrics for kind in EM_MODELS}
    runs["split fold"] = train_tiny("hybrid", folds=3).metrics
    report = {kind: metrics and figures(metrics) for kind, metrics in runs.items()}
    for kind in NEURAL_MODELS:
        runs = (train_tiny(kind, learning_rate=rate, batch_words=8) for rate in (1e-9, 0.02))
        report[kind] = [run.model.score("the dog barks") for run in runs]
    print(json.dumps(report))
    dist.destroy_process_group()
