"""The `data.*` keys."""

from dataclasses import dataclass, fields

from depngram_torch.errors import UserError
from depngram_torch.settings import at_least
from depngram_torch.text.encodings import codec_name
from depngram_torch.text.preprocessing import Column, Preprocessing, TagColumn
from depngram_torch.text.tokenizers import Tokenizer


@dataclass(frozen=True)
class DataSettings:
    """Where None stands for a default, the demo may have another."""

    train: str | None = None  # None: the demo
    dev: str | None = None
    test: str | None = None
    holdout: float | None = None  # None: 1/200, and more of a small corpus
    encoding: str | None = None
    tokenizer: Tokenizer | None = None  # None: whitespace
    language: str = "en"
    column: Column = "form"
    tag_column: TagColumn = "upos"
    lowercase: bool | None = None  # None: false
    drop_punctuation: bool = False
    numbers: bool = False
    min_count: int = 1
    max_vocabulary: int | None = None
    min_length: int | None = None
    max_length: int | None = None

    def __post_init__(self) -> None:
        if self.holdout is not None and not 0 <= self.holdout < 0.5:
            raise UserError(f"data.holdout={self.holdout} must be a share from 0 to under 0.5.")
        at_least("data.min_count", self.min_count, 1)
        at_least("data.max_vocabulary", self.max_vocabulary, 1)
        at_least("data.min_length", self.min_length, 0)
        at_least("data.max_length", self.max_length, self.min_length or 1)
        if self.encoding:
            codec_name(self.encoding)

    @property
    def preprocessing(self) -> Preprocessing:
        """For the user's own text. The demo's is on the `Dataset` that `load_dataset` gives."""
        values = {key.name: getattr(self, key.name) for key in fields(Preprocessing)}
        return Preprocessing(**{key: value for key, value in values.items() if value is not None})
