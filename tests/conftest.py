"""Shared fixtures, above all the two commands, run inside the test's process."""

import gc
import os
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest.mock import patch

import omegaconf
import pytest
from hypothesis import settings

from depngram_torch.cli import evaluate, train
from tests import toy

MAY_SET_MODE = re.compile(r"experiment=|hydra\.mode=|resume=|--config|(?<!\S)-c[dnp]")

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


def pytest_configure():
    # The workers share the cores, where threads that spin while they wait stall each other.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    # Each process that a test starts would compile the package again, and each command parse
    # the configs' interpolations.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    omegaconf._utils.parse = omegaconf.base.parse = cache(omegaconf.grammar_parser.parse)


def pytest_addoption(parser):
    meaning = "run only the tests that the last run skipped, as after installing an extra"
    parser.addoption("--last-skipped", action="store_true", help=meaning)


def pytest_collection_modifyitems(config, items):
    if config.getoption("last_skipped"):
        skipped = set(config.cache.get("tests/skipped", []))
        items[:] = [i for i in items if skipped & {i.nodeid, i.nodeid.partition("::")[0]}]


def pytest_collection_finish():
    gc.freeze()  # spares each full collection a walk over all of PyTorch
    gc.set_threshold(50_000)  # Hydra and autograd make many objects that soon die


def pytest_terminal_summary(terminalreporter, config):
    # A worker sees only its own tests, and the stand-in's process only tests/gpu.
    outermost = not hasattr(config, "workerinput") and "PYTEST_CURRENT_TEST" not in os.environ
    if outermost and hasattr(config, "cache"):
        skipped = terminalreporter.stats.get("skipped", [])
        config.cache.set("tests/skipped", [report.nodeid for report in skipped])


@dataclass
class Finished:
    status: int
    out: str
    err: str

    @property
    def refusal(self):
        """The message of a command that failed as it should: briefly, and with no result."""
        message = self.err[self.err.index("error: ") :]
        assert self.status != 0
        assert not self.out
        assert len(message.splitlines()) <= 2
        return message


def _command(main, capsys):
    def run(*words):
        capsys.readouterr()
        status, words = 0, list(map(str, words))
        # Hydra would compose the config a second time, only to find that it sets no `hydra.mode`.
        once = patch("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)
        try:
            (main if MAY_SET_MODE.search(" ".join(words)) else once(main))(words)
        except SystemExit as stop:
            status = stop.code
        return Finished(status, *capsys.readouterr())

    return run


@pytest.fixture
def train_cli(capsys, tmp_path, monkeypatch):
    """`train.py`, with `tmp_path` as the working directory."""
    monkeypatch.chdir(tmp_path)
    return _command(train.main, capsys)


@pytest.fixture
def evaluate_cli(capsys, tmp_path, monkeypatch):
    """`evaluate.py`, with `tmp_path` as the working directory."""
    monkeypatch.chdir(tmp_path)
    return _command(evaluate.main, capsys)


@pytest.fixture
def toy_model(monkeypatch):
    """Makes `model="toy"` known."""
    toy.install(monkeypatch)


@pytest.fixture(scope="session")
def tiny_path():
    return Path(__file__).parent / "data" / "tiny.txt"


@pytest.fixture(scope="session")
def kenlm():
    return pytest.importorskip("kenlm", reason="needs the kenlm extra, and so a C++ compiler")
