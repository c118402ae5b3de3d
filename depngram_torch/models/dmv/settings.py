"""The `model.*` keys of `dmv`. configs/model/dmv.yaml says what each one does."""

from dataclasses import dataclass

from depngram_torch.errors import UserError
from depngram_torch.models.dmv.word_order import Position
from depngram_torch.protocol.model import ModelSettings
from depngram_torch.settings import at_least, within

BIASES = (
    "distance",
    "punctuation",
    "function_head",
    "function_side",
    "modifier_head",
    "verb_head",
    "verb_root",
    "head_final",
    "compound_head",
    "name_head",
    "rarer_head",
)


@dataclass(frozen=True)
class DmvSettings(ModelSettings):
    classes: tuple[int, ...] = (32, 40, 48, 64, 80)
    em_words: int = 100_000
    em_length: int = 30
    verb_position: Position | None = None
    noun_position: Position | None = None
    # The biases, each a penalty in nats.
    distance: float = 0.22
    punctuation: float = 4.0
    function_head: float = 5.0
    function_side: float = 1.0
    modifier_head: float = 1.8
    verb_head: float = 0.5
    verb_root: float = 4.0
    head_final: float = 2.0
    compound_head: float = 1.5
    name_head: float = 1.5
    rarer_head: float = 0.3

    def __post_init__(self) -> None:
        if not self.classes:
            raise UserError("model.classes is empty; give a number for each member, as in [32,48].")
        for size in self.classes:
            within("model.classes", size, 1, 512)
        at_least("model.em_words", self.em_words, 1)
        at_least("model.em_length", self.em_length, 2)
        for name in BIASES:
            within(f"model.{name}", getattr(self, name), 0, 50)

    def length_limit(self) -> int:
        return 256
