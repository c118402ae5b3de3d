"""The `model.*` keys of `parser`. configs/model/parser.yaml says what each one does."""

from dataclasses import dataclass
from typing import ClassVar

from depngram_torch.corpus.dataset import DefaultText
from depngram_torch.errors import UserError
from depngram_torch.models.dmv import DmvSettings
from depngram_torch.settings import within


@dataclass(frozen=True)
class ParserSettings(DmvSettings):
    default_text: ClassVar[DefaultText] = "trees"

    em_words: int = 30_000
    networks: int = 1
    size: int | None = None
    folds: int = 4
    keep_placeholders: bool = False
    projective: bool | None = None
    encoder: str | None = None
    second_subject: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        within("model.networks", self.networks, 1, 32)
        within("model.second_subject", self.second_subject, 0, 50)
        within("model.size", self.size, 1, 2048)
        if self.folds == 1 or not 0 <= self.folds <= 20:
            raise UserError(f"model.folds={self.folds} is out of range; use 2 to 20, or 0.")

    def check_trees(self, given: bool) -> None:
        if not given:
            raise UserError(
                "model=parser learns from corrected trees; add data.trees=FILE.conllu "
                "(treebank= in Python), or draft some from the raw text with model=dmv."
            )
