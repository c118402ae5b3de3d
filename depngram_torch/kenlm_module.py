"""The classes of the `kenlm` module, for `import depngram_torch as kenlm`."""

import os
from abc import ABCMeta
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from depngram_torch.errors import UserError
from depngram_torch.models.store import load
from depngram_torch.scoring.kenlm_methods import KenlmMethods


class LoadMethod(IntEnum):
    LAZY, POPULATE_OR_LAZY, POPULATE_OR_READ, READ, PARALLEL_READ = range(5)


class ARPALoadComplain(IntEnum):
    ALL, EXPENSIVE, NONE = range(3)


@dataclass
class Config:
    """KenLM's options for loading. They are accepted, and change nothing here."""

    load_method: int = LoadMethod.POPULATE_OR_READ
    show_progress: bool = True
    arpa_complain: int = ARPALoadComplain.ALL


class UnreadableModel(UserError, OSError):
    """KenLM raises an `OSError` for a file that is missing or is no model."""


class _WithUnboundMethods(ABCMeta):
    """Lets a subclass call `Model.score(self, s)`, though only a loaded model has it."""

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(KenlmMethods, name)


if TYPE_CHECKING:  # a type checker needs a whole model, and this one has all of KenLM's methods
    from depngram_torch.models.kneser_ney import KneserNeyModel as _Base
else:
    _Base = object


class Model(_Base, metaclass=_WithUnboundMethods):
    """`load` on the CPU under KenLM's name. The result has every method of the loaded model.

    Args:
        path: an ARPA file or a run folder. `model.path` has it as absolute bytes, as in KenLM.
        config: a `Config`, which changes nothing.

    >>> import depngram_torch as kenlm
    >>> kenlm.save(kenlm.train(["a dog barks"], "kneser_ney", order=3, data={"holdout": 0}), "run")
    >>> model = kenlm.Model("run")
    >>> model.order, "dog" in model, "fox" in model
    (3, True, False)
    """

    def __init__(self, path: str | bytes | os.PathLike[str], config: Config | None = None) -> None:
        try:
            loaded = load(os.fsdecode(path), "cpu")
        except UserError as error:
            raise UnreadableModel(str(error)) from error
        # Only now is the model's class known. Joining it spares each query a call in between.
        self.__class__ = _joined(type(self), type(loaded))
        vars(self).update(vars(loaded))
        self.path = os.fsencode(os.path.abspath(Path(os.fsdecode(path)).expanduser()))  # noqa: PTH100

    def __repr__(self) -> str:
        return f"<Model from {Path(os.fsdecode(self.path)).name}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _empty, self._classes, self.__getstate__()  # type: ignore[attr-defined]


class LanguageModel(Model):
    """KenLM's older name for `Model`."""


@cache
def _joined(declared: type, loaded: type) -> Any:
    """A class whose methods are those of `declared`, which may be a user's, then the model's."""
    return type(declared.__name__, (declared, loaded), {"_classes": (declared, loaded)})


def _empty(declared: type, loaded: type) -> Any:
    return object.__new__(_joined(declared, loaded))
