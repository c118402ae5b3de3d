"""`depngram` on three ranks of 127.0.0.1, against one process.

Each rank runs this file as a script, which does all the jobs in turn, in a folder of its own.
"""

import json
import os
import shutil
import socket
import subprocess
import sys
import tarfile
from contextlib import chdir, suppress
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist

from depngram_torch import UserError, load
from depngram_torch.cli.train import main
from depngram_torch.corpus import line_share
from depngram_torch.corpus.dataset import DataSettings, load_dataset
from depngram_torch.counts.sharded import ShardedTable
from depngram_torch.em import ngram_index
from depngram_torch.em import steps as em
from depngram_torch.runtime import slices
from depngram_torch.runtime.ranks import Ranks
from depngram_torch.text.sentence import Tree
from depngram_torch.training.api import fit
from depngram_torch.training.monitor import Monitor
from tests.models.dependency_tools import DATA, DEV, TINY

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="gloo on `lo`")

RANKS = 3
EXACT = {"iterations": 2, "dtype": "float64", "data": {"holdout": 0}, "device": "cpu"}
GIVEN = [Tree(["the", "old", "cat", "sleeps"], [3, -1, 4, 0], 0, 0)]
CALLS = {
    "order 4": {"sentences": TINY, "dev": DEV[:2], "order": 4, "direction": "left"},
    "given trees": {"sentences": TINY, "dev": DEV, "init": "harmonic", "treebank": GIVEN},
    "ranks with no sentence and no context": {"sentences": ["stop"], "dev": ["stop"], "order": 3},
}
COMMAND = [f"data.{split}={DATA / 'tiny.txt'}" for split in ("train", "test")]
COMMAND += [
    "data.dev=dev.txt",
    "model.order=3",
    "train.iterations=3",
    "dtype=float64",
    "device=cpu",
]
FROM_DMV = [*COMMAND, "model.init=dmv"]  # whose state has int16, which gloo cannot send
TEXTS = [["one line"], ["A b.", "", "", "", "c, a", "...", "d e f", "b", "g"], TINY]


def read(lines, ranks):
    Path("text.txt").write_text("\n".join(lines))
    settings = DataSettings("text.txt", holdout=0, tokenizer="punctuation", lowercase=True)
    data = load_dataset(settings, ranks=ranks)
    return [data.vocabulary.words, [[s.line, s.words, s.tokens] for s in data.train]]


def cut_short(*words):
    """Runs train.py until it has saved the first iteration of order 3."""

    def interrupt(_, history, scalars):
        if (history.name, history.done) == ("order3", 2):
            raise KeyboardInterrupt

    with patch.object(Monitor, "end_iteration", interrupt), suppress(SystemExit):
        main(list(words))


def start_ranks(folder, count, *words, **variables):
    """Waits for `count` Pythons, each in a folder that the others do not see."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": probe.getsockname()[1]}
    group |= {"WORLD_SIZE": count, "OMP_NUM_THREADS": 1, "GLOO_SOCKET_IFNAME": "lo"}
    group |= {"PYTHONPATH": Path(__file__).parents[2], **variables}
    processes = []
    try:
        for rank in range(count):
            (own := folder / str(rank)).mkdir(exist_ok=True)
            (own / "dev.txt").write_text("\n".join(DEV))
            environment = os.environ | {k: str(v) for k, v in (group | {"RANK": rank}).items()}
            with (own / "log").open("w") as log:
                command = [sys.executable, *map(str, words)]
                pipes = {"stdout": log, "stderr": log}
                processes.append(subprocess.Popen(command, cwd=own, env=environment, **pipes))
        statuses = [process.wait(280) for process in processes]
    finally:
        for process in processes:
            process.kill()
    return statuses, [(folder / str(rank) / "log").read_text() for rank in range(count)]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    (folder / "dev.txt").write_text("\n".join(DEV))
    with chdir(folder):
        main([*COMMAND, "hydra.run.dir=whole"])
        cut_short(*COMMAND, "hydra.run.dir=cut")
        cut_short(*FROM_DMV, "hydra.run.dir=from dmv")
    return folder


@pytest.fixture(scope="module")
def together(tmp_path_factory, alone):
    folder = tmp_path_factory.mktemp("ranks")
    shutil.copytree(alone / "cut", folder / "0" / "begun alone")
    shutil.copytree(alone / "from dmv", folder / "0" / "from dmv")
    with tarfile.open(DATA / "cut" / "format2.tar.xz") as archive:
        archive.extractall(folder / "0", filter="data")
    for rank in range(1, RANKS):
        (folder / str(rank)).mkdir()
        shutil.copy(folder / "0" / "tiny.conllu", folder / str(rank))
    statuses, logs = start_ranks(folder, RANKS, "-m", "tests.models.test_sharding")
    assert statuses == [0] * RANKS, "\n".join(logs)
    return folder


def assert_same_run(folder, expected, tolerance=1e-7):
    ours, theirs = (load(path, "cpu").tensors() for path in (folder, expected))
    torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
    ours, theirs = (json.loads((path / "metrics.json").read_text()) for path in (folder, expected))
    for key in ("train_perplexity", "dev_perplexity", "test_perplexity", "parameters"):
        assert ours[key] == pytest.approx(theirs[key], rel=tolerance)


def test_ranks_that_divide_the_tokenising_each_get_the_whole_text(together, tmp_path):
    with chdir(tmp_path):
        expected = [read(lines, Ranks()) for lines in TEXTS]
    for rank in range(RANKS):
        assert json.loads((together / str(rank) / "read").read_text()) == expected


def test_ranks_whose_texts_differ_are_refused(together):
    for rank in range(RANKS):
        assert "0 and 2 differ in data.train" in (together / str(rank) / "refusal").read_text()


@pytest.mark.parametrize("name", CALLS)
def test_fit_gives_every_rank_the_whole_model_of_one_process(name, together):
    expected = fit(**CALLS[name], **EXACT).model.tensors()
    for rank in range(RANKS):
        torch.testing.assert_close(torch.load(together / str(rank) / name), expected)


def test_fit_gives_every_rank_a_finished_run_that_only_the_first_can_see(together):
    for rank in range(RANKS):
        torch.testing.assert_close(*torch.load(together / str(rank) / "fitted twice"))
    assert not (together / "1" / "fitted").exists()


@pytest.mark.parametrize("run", ["whole", "begun alone"])
def test_the_command_saves_the_model_of_one_process(run, together, alone):
    assert_same_run(together / "0" / run, alone / "whole")
    assert not (together / "1" / run).exists()


def test_one_process_finishes_the_run_of_three(together, alone):
    with chdir(together / "0"):
        main(["resume=cut"])
    assert_same_run(together / "0" / "cut", alone / "whole")


def test_ranks_finish_a_run_that_started_from_dmv(together, alone):
    with chdir(alone):
        main(["resume=from dmv"])
    assert_same_run(together / "0" / "from dmv", alone / "from dmv")


def test_ranks_finish_a_run_of_format_2(together):
    expected = json.loads((together / "0" / "depngram.json").read_text())["scores"]
    scores = load(together / "0" / "depngram").log_probs(list(expected)).tolist()
    assert scores == pytest.approx(list(map(float, expected.values())), rel=1e-3)


def test_the_command_gives_each_rank_about_its_share_of_the_table(together, alone):
    total = len(load(alone / "whole").parameters.table.events[3])
    sizes = [json.loads((together / str(rank) / "events").read_text()) for rank in range(RANKS)]
    assert sum(sizes) == total
    assert max(sizes) < 0.45 * total


SELF_KILLING = """
import os
from depngram_torch.cli.train import main
from depngram_torch.em.steps import Em

def m_step(em, counts, calls=[], real=Em.m_step):
    calls.append(os.environ["RANK"])
    if calls == ["1"] * 7:  # the second iteration of order 3
        os.kill(os.getpid(), 9)
    return real(em, counts)

Em.m_step = m_step
main()
"""


def test_a_killed_rank_ends_the_others_and_the_run_resumes(tmp_path, alone):
    statuses, logs = start_ranks(tmp_path, 2, "-c", SELF_KILLING, *COMMAND, "hydra.run.dir=run")
    assert statuses == [1, -9]
    assert "Another rank has died" in logs[0]
    assert "Traceback" not in logs[0]
    with chdir(tmp_path / "0"):
        main(["resume=run"])
    assert_same_run(tmp_path / "0" / "run", alone / "whole")


@pytest.mark.skipif(torch.backends.cuda.is_built(), reason="the stand-in needs a CPU build")
@pytest.mark.skipif(not shutil.which("g++"), reason="the stand-in needs g++")
def test_two_ranks_on_the_stand_in_gpu(tmp_path, alone):
    root = Path(__file__).parents[2]
    command = [root / "tests/gpu/stand_in.py", root / "train.py", *COMMAND[:-1], "device=cuda"]
    shutil.copytree(alone / "cut", tmp_path / "0" / "run")
    statuses, logs = start_ranks(tmp_path, 2, *command, "resume=run")
    assert statuses == [0, 0], "\n".join(logs)
    assert all("launches" in log and "stand-in: 0 " not in log for log in logs)
    assert_same_run(tmp_path / "0" / "run", alone / "whole")


if __name__ == "__main__":
    dist.init_process_group("gloo")
    # So that even these tables go in several pieces.
    slices.PIECE, ngram_index.MERGED_AT_ONCE, em.NORMALISED_AT_ONCE = 200, 100, 50
    line_share.BLOCK, ranks = 2, Ranks(dist.get_rank(), RANKS)
    Path("read").write_text(json.dumps([read(lines, ranks) for lines in TEXTS]))
    with pytest.raises(UserError) as refusal:
        read(["a b", "c" if ranks.is_last else "d"], ranks)
    Path("refusal").write_text(str(refusal.value))
    for name, keys in CALLS.items():
        torch.save(fit(**keys, **EXACT).model.tensors(), name)
    keys = {"sentences": ["a b c", "b c a"], "iterations": 1, "folder": "fitted", **EXACT}
    torch.save([fit(**keys, resume=True).model.tensors() for _ in range(2)], "fitted twice")

    def add_depth(table, local, real=ShardedTable.add_depth):
        shard = real(table, local)
        Path("events").write_text(str(len(shard.keys)))
        return shard

    with patch.object(slices, "gather_whole", None):  # the command gathers nothing
        with patch.object(ShardedTable, "add_depth", add_depth):
            main([*COMMAND, "hydra.run.dir=whole"])
        main(["resume=whole"])
        cut_short(*COMMAND, "hydra.run.dir=cut")
        main(["resume=begun alone"])
        main(["resume=from dmv"])
        main(["resume=depngram"])
    dist.destroy_process_group()
