"""Shared fixtures, above all the two commands, run inside the test's process."""

import gc
import os
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import settings

from depngram_torch.cli import evaluate, train
from tests import toy

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


def pytest_configure():
    # The workers share the cores, where threads that spin while they wait stall each other.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")


def pytest_addoption(parser):
    meaning = "run only the tests that the last run skipped, as after installing an extra"
    parser.addoption("--last-skipped", action="store_true", help=meaning)


def pytest_collection_modifyitems(config, items):
    if config.getoption("last_skipped"):
        skipped = set(config.cache.get("tests/skipped", []))
        items[:] = [i for i in items if skipped & {i.nodeid, i.nodeid.partition("::")[0]}]


def pytest_collection_finish():
    gc.freeze()  # spares each full collection a walk over all of PyTorch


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
        status = 0
        try:
            main([str(word) for word in words])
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
    # Hydra would compose the config a second time, only to find that it sets no `hydra.mode`.
    once = patch("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)
    return _command(once(evaluate.main), capsys)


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
