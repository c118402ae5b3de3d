"""Where the configs and the tasks are found."""

from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from types import ModuleType

from depngram_torch.cli import tasks
from depngram_torch.settings import unknown_choice

PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package in a wheel, and beside it in a checkout.
CONFIGS = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"
TASKS = sorted(module.name for module in iter_modules(tasks.__path__))


def task_module(name: str) -> ModuleType:
    if name not in TASKS:
        raise unknown_choice("task", name, TASKS)
    return import_module(f"{tasks.__name__}.{name}")
