"""The `model.*` keys of `arc_standard`."""

from dataclasses import dataclass

from depngram_torch.errors import UserError
from depngram_torch.models.base import ModelSettings
from depngram_torch.settings import at_least


@dataclass(frozen=True)
class ArcStandardSettings(ModelSettings):
    labelled: bool = True
    trees: int = 40
    beam: int = 10
    item_cost: float | None = 0.3  # None is the paper's ln 4L
    transition_sigma: float = 0.45
    tag_sigma: float = 0.3

    def __post_init__(self) -> None:
        at_least("model.trees", self.trees, 1)
        at_least("model.beam", self.beam, 1)
        if self.item_cost is not None and not 0 <= self.item_cost <= 100:
            raise UserError(
                f"model.item_cost={self.item_cost} is out of range; use 0 to 100, or null."
            )
        for name in ("transition_sigma", "tag_sigma"):
            if not 0.001 <= (sigma := getattr(self, name)) <= 1000:
                raise UserError(f"model.{name}={sigma} is out of range; use 0.001 to 1000.")
