"""The `model.*` keys of `arc_standard`."""

from dataclasses import dataclass

from depngram_torch.models.base import ModelSettings
from depngram_torch.settings import at_least, within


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
        within("model.item_cost", self.item_cost, 0, 100)
        within("model.transition_sigma", self.transition_sigma, 0.001, 1000)
        within("model.tag_sigma", self.tag_sigma, 0.001, 1000)
