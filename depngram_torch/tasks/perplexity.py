"""The perplexity of a text, streamed."""

from collections.abc import Iterable
from typing import Any

from depngram_torch.models.base import LanguageModel
from depngram_torch.tasks.score import LongLines
from depngram_torch.tasks.streaming import chunks
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.metrics import quality


def perplexity(
    model: LanguageModel[Any], sentences: Iterable[Sentence], source: str = "the text"
) -> dict[str, Any]:
    """Blank lines do not count. Lines past the length limit count only as `skipped`."""
    long_lines = LongLines(model, source)
    report = quality(model, map(long_lines.note, chunks(sentences)), source)
    return {**report, "skipped": long_lines.close()}
