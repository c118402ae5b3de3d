"""Language models that learn dependency structure from raw text."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from depngram_torch.errors import UserError

if TYPE_CHECKING:
    from depngram_torch.kenlm_module import (
        ARPALoadComplain,
        Config,
        LanguageModel,
        LoadMethod,
        Model,
    )
    from depngram_torch.models.store import load, save
    from depngram_torch.scoring.kenlm_methods import FullScoreReturn, State
    from depngram_torch.training.api import train

__all__ = ["UserError", "load", "save", "train"]
__all__ += ["ARPALoadComplain", "Config", "FullScoreReturn", "LanguageModel", "LoadMethod"]
__all__ += ["Model", "State"]

# Imported on first use, so that `depngram_torch.chart` brings in nothing but PyTorch, and the
# commands can answer before PyTorch has loaded.
_HOMES = {
    "load": "models.store",
    "save": "models.store",
    "train": "training.api",
    **dict.fromkeys(["FullScoreReturn", "State"], "scoring.kenlm_methods"),
    **dict.fromkeys(
        ["ARPALoadComplain", "Config", "LanguageModel", "LoadMethod", "Model"], "kenlm_module"
    ),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
