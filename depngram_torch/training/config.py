"""Everything that describes a training run, checked before any text is read."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from depngram_torch.errors import UserError
from depngram_torch.models.base import ModelSettings
from depngram_torch.models.learner import Budget
from depngram_torch.models.registry import family
from depngram_torch.settings import at_least, checked, flatten, from_mapping, spell, within
from depngram_torch.text.dataset import DataSettings


@dataclass(frozen=True)
class LoopSettings:
    """The `train.*` keys."""

    iterations: int | tuple[int, ...] | None = None
    check_memory: bool = True

    def __post_init__(self) -> None:
        for count in self.iterations if isinstance(self.iterations, tuple) else [self.iterations]:
            at_least("train.iterations", count, 1)

    def applied_to(self, budgets: Sequence[Budget]) -> list[Budget]:
        names = [budget.name for budget in budgets if budget.adjustable]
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

    def __post_init__(self) -> None:
        at_least("length_limit", self.length_limit, 1)
        within("seed", self.seed, 0, 2**32 - 1)

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> "RunConfig":
        """Check keys that are nested as in train.yaml, with the model's kind as `model.name`."""
        model = dict(checked("model", keys["model"], Mapping))
        kind = model.pop("name", None)
        data, train = (checked(name, keys.get(name, {}), Mapping) for name in ("data", "train"))
        sections = {
            "kind": kind,
            "model": from_mapping(family(kind).settings, model, "model"),
            "data": from_mapping(DataSettings, data, "data"),
            "train": from_mapping(LoopSettings, train, "train"),
        }
        return from_mapping(cls, {**keys, **sections})

    @property
    def longest(self) -> int | None:
        """The length limit in force."""
        return self.length_limit or self.model.length_limit()

    def spelt(self) -> dict[str, Any]:
        """Each value under its command-line key: a number, or else as it would be typed."""
        flat = flatten(asdict(self))
        flat = {"model": flat.pop("kind"), **flat}
        return {key: v if type(v) in (int, float) else spell(v) for key, v in flat.items()}
