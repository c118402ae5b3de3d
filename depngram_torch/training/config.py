"""Everything that describes a training run, checked before any text is read."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal

from depngram_torch.corpus.dataset import DataSettings
from depngram_torch.errors import UserError
from depngram_torch.models.registry import family
from depngram_torch.protocol.learner import Budget
from depngram_torch.protocol.model import ModelSettings
from depngram_torch.settings import (
    at_least,
    checked,
    flatten,
    from_mapping,
    spell,
    values_before,
    within,
)
from depngram_torch.text.preprocessing import Preprocessing

Spelt = Mapping[str, Any]  # each command-line key's value: a number, or else as it is typed

# These may change when a run is resumed, and differ from machine to machine. The sentences are
# compared by content, not by path.
PATHS = ("train", "dev", "test", "trees", "vocabulary", "pieces", "encoding")
MOVABLE = (
    *(f"data.{key}" for key in PATHS),
    *("device", "deterministic", "train.check_memory", "train.rank_timeout"),
)


@dataclass(frozen=True)
class LoopSettings:
    """The `train.*` keys."""

    iterations: int | tuple[int, ...] | None = None
    check_memory: bool = True
    rank_timeout: float = 120  # minutes

    def __post_init__(self) -> None:
        within("train.rank_timeout", self.rank_timeout, 0.01, 100_000)
        for count in self.iterations if isinstance(self.iterations, tuple) else [self.iterations]:
            at_least("train.iterations", count, 0)

    def applied_to(self, budgets: Sequence[Budget]) -> list[Budget]:
        """The model's own `budgets`, with `iterations` in place of their numbers."""
        adjustable = [budget for budget in budgets if budget.adjustable]
        names = [budget.name for budget in adjustable]
        if self.iterations is None or not names:
            return list(budgets)
        wanted = self.iterations
        if isinstance(wanted, int):
            wanted = (wanted,) * len(names)
        if len(wanted) != len(names):
            raise UserError(
                f"train.iterations={spell(wanted)} does not match this model's stages "
                f"({', '.join(names)}); give one number, or a list with one for each."
            )
        for budget, count in zip(adjustable, wanted, strict=True):
            if count < budget.fewest:
                raise UserError(
                    f"train.iterations={spell(self.iterations)} is too small: this model has "
                    f"nothing to keep at the start of its stage '{budget.name}'; "
                    f"use {budget.fewest} or more."
                )
        counts = iter(wanted)
        return [replace(b, iterations=next(counts)) if b.adjustable else b for b in budgets]


@dataclass(frozen=True)
class RunConfig:
    kind: str
    model: ModelSettings
    data: DataSettings
    train: LoopSettings = field(default_factory=LoopSettings)
    length_limit: int | None = None
    device: str = "auto"
    dtype: Literal["float32", "float64"] = "float32"
    seed: int = 0
    deterministic: bool = False

    def __post_init__(self) -> None:
        at_least("length_limit", self.length_limit, 1)
        within("seed", self.seed, 0, 2**32 - 1)

    @classmethod
    def from_keys(
        cls, keys: Mapping[str, Any], began: Spelt | None = None, given: Collection[str] = ()
    ) -> "RunConfig":
        """Check keys that are nested as in train.yaml, with the model's kind as `model.name`.

        For a run that is resumed, `began` has its first settings, and `given` the keys that the
        user has set. Defaults change between releases, so the others keep their first values.
        """
        if "model" not in keys:
            raise UserError("model is not set; add model=NAME.")
        model = dict(checked("model", keys["model"], Mapping))
        kind = model.pop("name", None)
        sections = {"kind": kind}
        for name, settings in _sections(kind).items():
            own = model if name == "model" else checked(name, keys.get(name, {}), Mapping)
            if began and began.get("model") == kind and name != "train":
                own = {**own, **_first_values(name, settings, own, began, given)}
            sections[name] = from_mapping(settings, own, name)
        return from_mapping(cls, {**keys, **sections})

    @property
    def longest(self) -> int | None:
        """The length limit in force."""
        return self.length_limit or self.model.length_limit()

    def spelt(self) -> Spelt:
        flat = flatten(asdict(self))
        flat = {"model": flat.pop("kind"), **flat}
        return {key: _spelt(value) for key, value in flat.items()}

    def following(self, first: "RunConfig") -> "RunConfig":
        """The settings of the first rank, with this machine's own device and paths."""
        paths = {key: path for key in PATHS if (path := getattr(self.data, key)) is not None}
        return replace(first, device=self.device, data=replace(first.data, **paths))

    def refuse_changes(self, began: Spelt, place: str) -> None:
        """Refuse to go on with a run whose first settings, `began`, were not these."""
        first = dict(began)
        for name, settings in _sections(self.kind).items():
            lacking = _defaults(settings) | _before(settings)
            first = {f"{name}.{key}": _spelt(value) for key, value in lacking.items()} | first
        for key, value in self.spelt().items():
            if key not in MOVABLE and first.get(key, value) != value:
                raise UserError(
                    f"The run in {place} began with {key}={first[key]}, not {value}; "
                    "set it back, or start a new run."
                )


def first_data_settings(began: Spelt) -> DataSettings:
    """The `data.*` keys that a run began with, its paths included."""
    values = _first_values("data", DataSettings, {}, began, ())
    for key in PATHS:
        path = str(began.get(f"data.{key}", "null"))
        is_list = key == "train" and path.startswith("[") and path.endswith("]")
        values[key] = path[1:-1].split(",") if is_list else None if path == "null" else path
    return from_mapping(DataSettings, values, "data")


def spelt_budgets(budgets: Sequence[Budget]) -> Spelt:
    """For a run to record beside its settings."""
    return {f"iterations.{budget.name}": budget.iterations for budget in budgets}


def first_budgets(budgets: Sequence[Budget], began: Spelt) -> list[Budget]:
    """Today's `budgets`, with the numbers that a run began with."""
    numbers = (began.get(f"iterations.{b.name}", b.before or b.iterations) for b in budgets)
    return [replace(b, iterations=int(n)) for b, n in zip(budgets, numbers, strict=True)]


def _sections(kind: str) -> dict[str, type]:
    return {"model": family(kind).settings, "data": DataSettings, "train": LoopSettings}


def _first_values(
    section: str, settings: type, own: Mapping[str, Any], began: Spelt, given: Collection[str]
) -> dict[str, Any]:
    """What a run began with, for the keys that it lacks or that stand at today's default."""
    values, before = {}, _before(settings)
    for name, default in _defaults(settings).items():
        key = f"{section}.{name}"
        if key in given or key in MOVABLE:
            continue
        if key not in began:
            values[name] = before.get(name, default)
        elif _spelt(own.get(name, default)) == _spelt(default) != began[key]:
            values[name] = _unspelt(began[key])
    return values


def _defaults(settings: type) -> dict[str, Any]:
    defaults = settings()
    return {key.name: getattr(defaults, key.name) for key in fields(settings) if key.init}


def _before(settings: type) -> dict[str, Any]:
    """The values of the keys that were `added`. Those of `Preprocessing` are `data.*` keys."""
    shared = values_before(Preprocessing) if settings is DataSettings else {}
    return shared | values_before(settings)


def _spelt(value: Any) -> int | float | str:
    return value if type(value) in (int, float) else spell(value)


def _unspelt(value: Any) -> Any:
    try:
        return json.loads(str(value))  # a number, null, true or false
    except ValueError:
        return value
