"""Where the configs and the tasks are found, and how `--help` lists them."""

import ast
import re
from dataclasses import MISSING, fields
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from textwrap import indent
from types import ModuleType

from omegaconf import OmegaConf

from depngram_torch import tasks
from depngram_torch.settings import CONFIGS, spell

TASKS = sorted({module.name for module in iter_modules(tasks.__path__)} - set(tasks.HELPERS))


def task_module(name: str) -> ModuleType:
    return import_module(f"{tasks.__name__}.{name}")


def declared_keys(module: str, settings: str) -> list[str]:
    """The fields of the dataclass `settings` in a module of `tasks`.

    They are read from the source, since importing it loads PyTorch, which takes seconds.
    """
    path = Path(tasks.__path__[0], f"{module}.py")
    for node in ast.parse(path.read_bytes()).body if path.is_file() else []:
        if isinstance(node, ast.ClassDef) and node.name == settings and not node.bases:
            return [ast.unparse(key.target) for key in node.body if isinstance(key, ast.AnnAssign)]
    return [key.name for key in fields(getattr(task_module(module), settings))]


def register_help() -> None:
    """Makes `${depngram_keys:...}` and `${depngram_tasks:}` known to the help templates."""
    OmegaConf.register_new_resolver("depngram_keys", _keys, replace=True)
    OmegaConf.register_new_resolver("depngram_tasks", _tasks, replace=True)


def _keys(name: str) -> str:
    """A config file's keys with their comments, which Hydra's own listing drops."""
    path = CONFIGS / f"{name}.yaml"
    text = path.read_text(encoding="utf-8") if path.is_file() else ""
    if "/" not in name:
        text = re.sub(r"^(#|defaults:|hydra:).*\n( .*\n|\n)*", "", text, flags=re.MULTILINE)
    return indent(text.strip(), "  " if "/" in name else "").replace("$", "$$")


def _tasks() -> str:
    lines = []
    for name in TASKS:
        task = task_module(name)
        lines.append(f"task={name:<12}{(task.__doc__ or name).splitlines()[0]}")
        defaults = {field.name: field.default for field in fields(task.Options)}
        keys = [f"{key}={'...' if v is MISSING else spell(v)}" for key, v in defaults.items()]
        lines += [f"{'':17}{' '.join(keys)}"] if keys else []
    return "\n".join(lines).replace("$", "$$")
