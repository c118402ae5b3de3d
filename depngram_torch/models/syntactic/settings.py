"""The `model.*` keys of `syntactic`."""

from dataclasses import dataclass
from typing import ClassVar

from depngram_torch.errors import UserError
from depngram_torch.learning.epochs import NetworkSettings
from depngram_torch.protocol.model import ModelSettings

LENGTH_LIMIT = 256  # the chart's time and memory are cubic in the length


@dataclass(frozen=True)
class SyntacticSettings(NetworkSettings, ModelSettings):
    trees_join_text: ClassVar[bool] = False

    head: bool = True
    teacher: str | None = None

    def __post_init__(self) -> None:
        self.check_network()
        if self.teacher is not None and not self.head:
            raise UserError("model.head=false has no trees to learn; leave model.teacher out.")

    def length_limit(self) -> int:
        return LENGTH_LIMIT

    def check_trees(self, given: bool) -> None:
        if given and not self.head:
            raise UserError("model.head=false has no trees to learn; leave data.trees out.")
        if given and self.teacher is not None:
            raise UserError(
                "data.trees trains a teacher, and model.teacher names one; give one of the two."
            )
