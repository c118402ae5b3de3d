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
    TypedSettings,
    as_typed,
    at_least,
    checked,
    flatten,
    from_mapping,
    spell,
    within,
)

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
        cls,
        keys: Mapping[str, Any],
        original: TypedSettings | None = None,
        given: Collection[str] = (),
    ) -> "RunConfig":
        """Check keys that are nested as in train.yaml, with the model's kind as `model.name`.

        For a run that is resumed, `original` has the settings that it began with, and `given` the
        keys that the user has set. Defaults change between releases, so the others stay original.
        """
        if "model" not in keys:
            raise UserError("model is not set; add model=NAME.")
        if "data.revision" in flatten(keys):
            raise UserError(
                "data.revision is not a key: a new run reads text by the latest rules, and a "
                "resumed one by its own. Leave it out."
            )
        model = dict(checked("model", keys["model"], Mapping))
        kind = model.pop("name", None)
        sections = {"kind": kind}
        for name, settings in _sections(kind).items():
            own = model if name == "model" else checked(name, keys.get(name, {}), Mapping)
            if original and original.get("model") == kind and name != "train":
                own = {**own, **_original_values(name, settings, own, original, given)}
            sections[name] = from_mapping(settings, own, name)
        return from_mapping(cls, {**keys, **sections})

    @property
    def longest(self) -> int | None:
        """The length limit in force."""
        return self.length_limit or self.model.length_limit()

    def typed(self) -> TypedSettings:
        flat = flatten(asdict(self))
        flat = {"model": flat.pop("kind"), **flat}
        return {key: as_typed(value) for key, value in flat.items()}

    def with_local_keys(self, local: "RunConfig") -> "RunConfig":
        """These settings, with the device and the paths of another machine's."""
        paths = {key: path for key in PATHS if (path := getattr(local.data, key)) is not None}
        return replace(self, device=local.device, data=replace(self.data, **paths))

    def refuse_changes(self, original: TypedSettings, place: str) -> None:
        """Refuse to go on with a run that began with other settings."""
        expected = {
            f"{name}.{key}": as_typed(default)
            for name, settings in _sections(self.kind).items()
            for key, default in _defaults(settings).items()
        } | dict(original)
        for key, value in self.typed().items():
            if key not in MOVABLE and expected.get(key, value) != value:
                raise UserError(
                    f"The run in {place} began with {key}={expected[key]}, not {value}; "
                    "set it back, or start a new run."
                )


def original_data_settings(original: TypedSettings) -> DataSettings:
    """The `data.*` keys that a run began with, but for its paths."""
    values = _original_values("data", DataSettings, {}, original, ())
    encoding = original.get("data.encoding", "null")
    values["encoding"] = None if encoding == "null" else str(encoding)
    return from_mapping(DataSettings, values, "data")


def typed_budgets(budgets: Sequence[Budget]) -> TypedSettings:
    """Each stage's number of iterations, for a run to record beside its settings."""
    return {f"iterations.{budget.name}": budget.iterations for budget in budgets}


def original_budgets(budgets: Sequence[Budget], original: TypedSettings) -> list[Budget]:
    """Today's `budgets`, with the numbers of iterations that a run began with."""
    numbers = (original.get(f"iterations.{b.name}", b.iterations) for b in budgets)
    return [replace(b, iterations=int(n)) for b, n in zip(budgets, numbers, strict=True)]


def _sections(kind: str) -> dict[str, type]:
    return {"model": family(kind).settings, "data": DataSettings, "train": LoopSettings}


def _original_values(
    section: str,
    settings: type,
    own: Mapping[str, Any],
    original: TypedSettings,
    given: Collection[str],
) -> dict[str, Any]:
    """What a run began with, for the keys that it lacks or that stand at today's default."""
    values = {}
    for name, default in _defaults(settings).items():
        key = f"{section}.{name}"
        if key in given or key in MOVABLE:
            continue
        if key not in original:
            values[name] = default
        elif as_typed(own.get(name, default)) == as_typed(default) != original[key]:
            values[name] = _parse_typed(original[key])
    return values


def _defaults(settings: type) -> dict[str, Any]:
    defaults = settings()
    return {key.name: getattr(defaults, key.name) for key in fields(settings) if key.init}


def _parse_typed(value: Any) -> Any:
    try:
        return json.loads(str(value))  # a number, a list of numbers, null, true or false
    except ValueError:
        return value
