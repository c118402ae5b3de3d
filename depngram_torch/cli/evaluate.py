"""The evaluate command: finds the task, checks its keys, and runs it."""

import sys
from collections.abc import Sequence
from dataclasses import MISSING, fields
from difflib import get_close_matches
from importlib import import_module
from pkgutil import iter_modules
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import Any

from omegaconf import DictConfig, OmegaConf

from depngram_torch.cli import app, console, tasks
from depngram_torch.cli.arguments import Arguments
from depngram_torch.errors import UserError
from depngram_torch.settings import from_mapping, spell, unknown_key

TASKS = sorted(module.name for module in iter_modules(tasks.__path__))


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
        OmegaConf.register_new_resolver("depngram_tasks", _describe_tasks, replace=True)
        app.start("evaluate", job, arguments)
    if any(statuses):
        raise SystemExit(max(statuses))


def _run(keys: dict[str, Any]) -> int:
    from depngram_torch.cli.request import Request
    from depngram_torch.runtime.memory import explaining_exhaustion

    name = str(keys.pop("task"))
    task = _task(name)
    shared, own = _keys(Request), _keys(task.Options)
    for key in keys:
        if key not in shared + own:
            if owners := [other for other in TASKS if key in _keys(_task(other).Options)]:
                raise UserError(f"{key} is a key of task={' or '.join(owners)}, not task={name}.")
            raise unknown_key(key, ["task", *shared, *own])
    request = from_mapping(Request, {key: keys[key] for key in shared})
    options = from_mapping(task.Options, {key: keys[key] for key in own if key in keys})
    with explaining_exhaustion("lower length_limit, or use a smaller model"):
        return task.run(options, request)


def _task(name: str) -> ModuleType:
    if name not in TASKS:
        near = get_close_matches(name, TASKS, 1)
        remedy = f"did you mean {near[0]}?" if near else f"use one of {', '.join(TASKS)}."
        raise UserError(f"task={name} is unknown; {remedy}")
    return import_module(f"{tasks.__name__}.{name}")


def _keys(options: Any) -> list[str]:
    return [field.name for field in fields(options)]


def _describe_tasks() -> str:
    lines = []
    for name in TASKS:
        task = _task(name)
        lines.append(f"task={name:<12}{(task.__doc__ or '').splitlines()[0]}")
        defaults = {field.name: field.default for field in fields(task.Options)}
        keys = [f"{key}={'...' if v is MISSING else spell(v)}" for key, v in defaults.items()]
        lines += [f"{'':17}{' '.join(keys)}"] if keys else []
    return "\n".join(lines).replace("$", "$$")
