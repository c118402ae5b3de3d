"""The models by name. Each is imported only when it is asked for."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from typing import Any

from depngram_torch.errors import UserError
from depngram_torch.protocol.learner import Learner
from depngram_torch.protocol.model import ModelSettings, TrainedModel
from depngram_torch.settings import CONFIGS

# A model is a module of this package that has a config of the same name.
KINDS = tuple(
    module.name
    for module in iter_modules([str(Path(__file__).parent)])
    if (CONFIGS / "model" / f"{module.name}.yaml").is_file()
)


@dataclass(frozen=True)
class Family:
    """The three classes of a model. `models.<kind>` names its own as `FAMILY`."""

    settings: type[ModelSettings]
    model: type[TrainedModel[Any]]
    learner: type[Learner[Any]]


def family(kind: str) -> Family:
    if kind not in KINDS:
        raise UserError(f"model={kind} is unknown; use one of {', '.join(KINDS)}.")
    found: Family = import_module(f"depngram_torch.models.{kind}").FAMILY
    return found
