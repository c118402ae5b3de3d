"""The `model.*` keys of the headword model."""

from dataclasses import dataclass

from depngram_torch.models.base import ModelSettings
from depngram_torch.settings import at_least, within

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
        within("model.headword_weight", self.headword_weight, 0, 1)
        within("model.bigram_weight", self.bigram_weight, 0, 1)
        within("model.parse_weight", self.parse_weight, 0, 1000)
        at_least("model.window", self.window, 2)
        at_least("model.cutoff", self.cutoff, 1)
        within("model.link_smoothing", self.link_smoothing, 1e-6, 1_000_000)

    def length_limit(self) -> int:
        return LENGTH_LIMIT
