"""Language models that learn dependency structure from raw text."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from depngram_torch.errors import UserError

if TYPE_CHECKING:
    from depngram_torch.models.store import load, save
    from depngram_torch.protocol.kenlm_methods import State
    from depngram_torch.protocol.model import TrainedModel
    from depngram_torch.training.api import train

__all__ = ["Model", "State", "UserError", "load", "save", "train"]

# Imported on first use, so that `depngram_torch.chart` brings in nothing but PyTorch, and the
# commands can answer before PyTorch has loaded.
_HOMES = {
    "State": "protocol.kenlm_methods",
    "load": "models.store",
    "save": "models.store",
    "train": "training.api",
}


def Model(path: "str | os.PathLike[str]") -> "TrainedModel[Any]":
    """`load` on the CPU under KenLM's name, for `import depngram_torch as kenlm`.

    Args:
        path: an ARPA file or a run folder.

    >>> import depngram_torch as kenlm
    >>> kenlm.save(kenlm.train(["a dog barks"], "kneser_ney", order=3, data={"holdout": 0}), "run")
    >>> model = kenlm.Model("run")
    >>> model.order, "dog" in model, "fox" in model
    (3, True, False)
    """
    from depngram_torch.models.store import load

    return load(os.fsdecode(path), "cpu")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
