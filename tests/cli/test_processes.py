"""What needs real processes: signals, pipes, torchrun and parallel sweeps."""

import csv
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from depngram_torch import train

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="signals, and gloo on `lo`")

ROOT = Path(__file__).parents[2]
# Runs train.py, and is killed as its second iteration ends.
SELF_KILLING = """
import os
from depngram_torch.cli.train import main
from depngram_torch.training.monitor import Monitor

def end_iteration(monitor, history, scalars):
    if history.done == 2:
        os.kill(os.getpid(), 9)

Monitor.end_iteration = end_iteration
main()
"""


@pytest.fixture
def start(tmp_path):
    """Starts Python in `tmp_path`, and ends whatever a failed test leaves running."""
    started = []

    def start(*words, cwd=".", **variables):
        shared = {"PYTHONPATH": ROOT, "OMP_NUM_THREADS": 1, "GLOO_SOCKET_IFNAME": "lo"}
        environment = os.environ | {k: str(v) for k, v in (shared | variables).items()}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, *map(str, words)]
        started.append(
            subprocess.Popen(command, cwd=tmp_path / cwd, env=environment, text=True, **pipes)
        )
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def keys(tiny_path):
    """For `pdg`, the EM model that starts quickest."""
    splits = [f"data.{split}={tiny_path}" for split in ("train", "dev", "test")]
    splits.append("data.tune_on_repeats=true")
    return [*splits, "model=pdg", "train.iterations=3", "device=cpu"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def curve_in(folder):
    metrics = json.loads((folder / "metrics.json").read_text())
    return [*metrics["train_entropy"], metrics["test_entropy"]]


def test_a_killed_run_resumes_to_the_same_bytes(start, keys, train_cli):
    process = start("-c", SELF_KILLING, *keys, "hydra.run.dir=cut")
    errors = process.communicate(timeout=300)[1]
    assert process.returncode == -signal.SIGKILL, errors
    assert "resuming after iteration 1" in train_cli("resume=cut").err
    train_cli(*keys, "hydra.run.dir=whole")
    assert (
        Path("cut/model.safetensors").read_bytes() == Path("whole/model.safetensors").read_bytes()
    )


def test_score_answers_a_pipe_line_by_line_and_stops_quietly_when_it_closes(start, tmp_path):
    model = train(["a b", "b a"], "kneser_ney", order=2, folder=tmp_path / "run")
    process = start(ROOT / "evaluate.py", "checkpoint=run", "task=score", "input=-")
    for line in ("a b", "", "b"):
        print(line, file=process.stdin, flush=True)
        assert float(process.stdout.readline()) == pytest.approx(model.log_probs([line]).item())
    process.stdout.close()
    print("a", file=process.stdin, flush=True)
    assert process.wait(300) == 128 + signal.SIGPIPE
    assert process.stderr.read() == ""


def test_a_dead_rank_ends_the_job_and_other_ranks_go_on(start, keys, train_cli, tmp_path):
    port = free_port()
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": 2}
    first = start(ROOT / "train.py", *keys, RANK=0, **group)
    start("-c", SELF_KILLING, *keys, RANK=1, **group)
    errors = first.communicate(timeout=300)[1]
    assert first.returncode == 1
    assert "Another rank has died" in errors
    assert "Traceback" not in errors
    (folder,) = tmp_path.glob("outputs/*/*")
    shutil.copytree(folder, tmp_path / "alone")

    # As two machines, the second of which has no run folder.
    (tmp_path / "other machine").mkdir()
    torchrun = ["-m", "torch.distributed.run", "--nnodes=2", "--master-addr=127.0.0.1"]
    torchrun.append(f"--master-port={free_port()}")
    command = [ROOT / "train.py", f"resume={folder.relative_to(tmp_path)}"]
    resumed = start(*torchrun, "--node-rank=0", *command)
    other = start(*torchrun, "--node-rank=1", *command, cwd="other machine")
    summary, errors = resumed.communicate(timeout=300)
    assert resumed.returncode == 0, errors
    assert summary.count("Next:") == errors.count("resuming after iteration 2") == 1
    assert (other.communicate(timeout=300)[0], other.returncode) == ("", 0)
    assert not any((tmp_path / "other machine").iterdir())

    train_cli("resume=alone")
    train_cli(*keys, "hydra.run.dir=whole")
    for other in (folder, tmp_path / "alone"):
        assert curve_in(other) == pytest.approx(curve_in(tmp_path / "whole"), rel=1e-4)


def test_a_model_that_cannot_share_its_work_refuses_ranks(train_cli, monkeypatch):
    for name, value in {"RANK": "0", "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}.items():
        monkeypatch.setenv(name, value)
    assert "without torchrun" in train_cli("model=kneser_ney").refusal


def test_a_parallel_sweep_gives_the_serial_sweeps_table(start, keys, train_cli, tmp_path):
    sweep = ["-m", *keys, "train.iterations=1,2"]
    joblib = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    process = start(ROOT / "train.py", *sweep, *joblib, "hydra.sweep.dir=parallel")
    train_cli(*sweep, "hydra.sweep.dir=serial")
    errors = process.communicate(timeout=300)[1]
    assert process.returncode == 0, errors
    tables = []
    for name in ("serial", "parallel"):
        lines = (tmp_path / name / "results.csv").read_text().splitlines()
        tables.append([row | {"seconds": None} for row in csv.DictReader(lines)])
    assert len(tables[0]) == 2
    assert tables[0] == tables[1]
