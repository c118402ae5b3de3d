"""The models by name. Each is imported only when it is asked for."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from depngram_torch.errors import UserError
from depngram_torch.models.base import LanguageModel, ModelSettings
from depngram_torch.models.learner import Learner

KINDS = (
    "dmv",
    "depngram",
    "depngram_kn",
    "hybrid",
    "hybrid_neural",
    "kneser_ney",
    "pdg",
    "headword",
    "arc_standard",
)


@dataclass(frozen=True)
class Family:
    """The three classes of a model. `models.<kind>` names its own as `FAMILY`."""

    settings: type[ModelSettings]
    model: type[LanguageModel[Any]]
    learner: type[Learner[Any]]


def family(kind: str) -> Family:
    if kind not in KINDS:
        raise UserError(f"model={kind} is unknown; use one of {', '.join(KINDS)}.")
    found: Family = import_module(f"depngram_torch.models.{kind}").FAMILY
    return found
