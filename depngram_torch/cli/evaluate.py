"""The evaluate command: finds the task, checks its keys, and runs it."""

import sys
from collections.abc import Sequence
from tempfile import TemporaryDirectory
from typing import Any

from omegaconf import DictConfig

from depngram_torch.cli import app, console
from depngram_torch.cli.arguments import Arguments
from depngram_torch.cli.catalogue import TASKS, declared_keys, task_module
from depngram_torch.errors import UserError
from depngram_torch.settings import from_mapping, unknown_choice, unknown_key


def main(words: Sequence[str] | None = None) -> None:
    statuses = [0]

    def job(config: DictConfig) -> None:
        with console.exiting():
            statuses.append(_run(app.plain(config)))

    with console.command(), TemporaryDirectory() as scratch:
        arguments = Arguments.read(sys.argv[1:] if words is None else words)
        # A task's own keys are not in evaluate.yaml; `_run` checks them.
        for key, override in arguments.overrides.items():
            if not key.startswith("hydra") and override.startswith(key):
                arguments.overrides[key] = f"++{override}"
        arguments.set("hydra.sweep.dir", scratch)
        app.start("evaluate", job, arguments)
    if any(statuses):
        raise SystemExit(max(statuses))


def _run(keys: dict[str, Any]) -> int:
    name = str(keys.pop("task"))
    if name not in TASKS:
        raise unknown_choice("task", name, TASKS)
    shared, own = declared_keys("request", "Request"), declared_keys(name, "Options")
    for key in keys:
        if key not in shared + own:
            if owners := [other for other in TASKS if key in declared_keys(other, "Options")]:
                raise UserError(f"{key} is a key of task={' or '.join(owners)}, not task={name}.")
            raise unknown_key(key, ["task", *shared, *own])

    # PyTorch is imported late, so that typing errors are quick.
    from depngram_torch.runtime.memory import explaining_exhaustion
    from depngram_torch.tasks.output_check import check_outputs
    from depngram_torch.tasks.output_formats import match_output_format
    from depngram_torch.tasks.request import Request

    task = task_module(name)
    request = from_mapping(Request, {key: keys[key] for key in shared})
    options = from_mapping(task.Options, {key: keys[key] for key in own if key in keys})
    check_outputs(vars(request) | vars(options))
    options = match_output_format(name, options, request.output)
    with explaining_exhaustion("lower length_limit, or use a smaller model"):
        return task.run(options, request)
