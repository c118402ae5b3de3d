"""The examples in the docstrings, each run in an empty folder."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest
import torch

import depngram_torch
from depngram_torch.chart import DependencyCRF

PACKAGE = Path(depngram_torch.__file__).parent
MODULES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if ">>>" in path.read_text(encoding="utf-8")
)


@pytest.mark.parametrize("name", MODULES)
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    imported = {"torch": torch, "DependencyCRF": DependencyCRF}
    failed, attempted = doctest.testmod(import_module(name), extraglobs=imported, optionflags=flags)
    assert attempted
    assert not failed
