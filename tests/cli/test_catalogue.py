"""Typing errors are answered from the tasks' source, without PyTorch."""

import subprocess
import sys
from dataclasses import fields
from pathlib import Path

from depngram_torch.cli.catalogue import TASKS, declared_keys, task_module

PROGRAM = """
import sys
from depngram_torch.cli.evaluate import main
for words in ["chekpoint=x"], ["task=parze"], ["task=score", "top=3"], ["task=parse", "fromat=x"]:
    try:
        main(words)
    except SystemExit:
        print("torch" in sys.modules)
"""


def test_the_declared_keys_are_those_of_the_dataclasses():
    for module, name in [("request", "Request"), *((task, "Options") for task in TASKS)]:
        expected = [key.name for key in fields(getattr(task_module(module), name))]
        assert declared_keys(module, name) == expected


def test_a_mistyped_key_or_task_is_answered_before_pytorch_loads():
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=root, capture_output=True, text=True)
    assert done.stdout.split() == ["False"] * 4
    for remedy in ("mean checkpoint?", "mean parse?", "top is a key of task=", "mean format?"):
        assert remedy in done.stderr
