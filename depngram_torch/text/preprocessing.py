"""From a line of text to the tokens that a model reads. A model stores these settings."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from depngram_torch.text.sentence import Sentence


@dataclass(frozen=True)
class Preprocessing:
    tokenizer: Literal["whitespace", "moses", "char"] = "whitespace"
    column: Literal["form", "lemma", "upos", "xpos"] = "form"
    tag_column: Literal["upos", "xpos"] = "upos"
    lowercase: bool = False

    def sentence(self, text: str | Sequence[str], line: int = 0) -> Sentence:
        """A string is tokenised; a list is taken as words."""
        words = text.split() if isinstance(text, str) else list(text)
        tokens = [unicodedata.normalize("NFC", word) for word in words]
        return Sentence(words, [t.lower() for t in tokens] if self.lowercase else tokens, line)
