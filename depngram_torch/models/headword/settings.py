"""The `model.*` keys of the headword model."""

import math
from dataclasses import dataclass

from depngram_torch.errors import UserError
from depngram_torch.models.base import ModelSettings

LENGTH_LIMIT = 300  # words; the parser takes a step for each pair of headwords

UNIVERSAL = "ADP AUX CCONJ DET PART PRON PUNCT SCONJ SYM"
PENN = "CC DT EX IN MD PDT POS PRP* RP TO W?* HYPH NFP -?RB- , . : `` ''"
JAPANESE = "助詞* 助動詞* 判定詞* 接頭辞* 接頭詞* 接尾辞* 特殊* 記号* 補助記号*"


@dataclass(frozen=True)
class HeadwordSettings(ModelSettings):
    """A weight that is None is tuned on the dev set."""

    headword_weight: float | None = None  # λ1 of Eq. 13
    bigram_weight: float | None = None  # λ2 of Eq. 13
    parse_weight: float | None = None  # PW
    window: int = 3
    cutoff: int = 2
    link_smoothing: float = 1.0
    function_words: str | None = None
    function_tags: tuple[str, ...] = tuple(f"{UNIVERSAL} {PENN} {JAPANESE}".split())

    def __post_init__(self) -> None:
        for key in ("headword_weight", "bigram_weight"):
            if not 0 <= (getattr(self, key) or 0) <= 1:
                self._refuse(key, "0 to 1, or null to tune it")
        if not 0 <= (self.parse_weight or 0) < math.inf:
            self._refuse("parse_weight", "0 or more, or null to tune it")
        if self.window < 2:
            self._refuse("window", "2 or more")
        if self.cutoff < 1:
            self._refuse("cutoff", "1 or more")
        if not 0 < self.link_smoothing < math.inf:
            self._refuse("link_smoothing", "a number above 0")

    def length_limit(self) -> int:
        return LENGTH_LIMIT

    def _refuse(self, key: str, allowed: str) -> None:
        raise UserError(f"model.{key}={getattr(self, key)} is out of range; use {allowed}.")
