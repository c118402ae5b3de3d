"""ln P(S), one line of output for each sentence."""

import logging
from collections.abc import Iterable
from typing import Any, TextIO

from depngram_torch.models.base import LanguageModel
from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

NAMED_LINES = 10  # later ones are only counted


class LongLines:
    """Counts the sentences past a model's length limit, and names the first few as they come."""

    def __init__(self, model: LanguageModel[Any], source: str) -> None:
        self.model = model
        self.source = source
        self.count = 0
        self.longest = 0

    def note(self, sentences: list[Sentence]) -> list[Sentence]:
        """Passes `sentences` through."""
        for sentence in sentences:
            if sentence.tokens and not self.model.takes(sentence):
                self.count += 1
                self.longest = max(self.longest, len(sentence))
                if self.count <= NAMED_LINES:
                    logger.warning(
                        f"{self.source}, line {sentence.line}: {len(sentence):,} words are past "
                        f"the limit of {self.model.length_limit}, so the line is not scored; "
                        "split it, or raise length_limit."
                    )
        return sentences

    def close(self) -> int:
        if self.count > NAMED_LINES:
            logger.warning(
                f"{self.source}: {self.count:,} lines in all were not scored; "
                f"length_limit={self.longest} would take them."
            )
        return self.count


def write_scores(
    model: LanguageModel[Any], chunks: Iterable[list[Sentence]], out: TextIO, source: str
) -> int:
    """Returns the number of lines that were too long, each of which gets `nan`."""
    long_lines = LongLines(model, source)
    for chunk in map(long_lines.note, chunks):
        out.write("".join(f"{score:.6f}\n" for score in model.log_probs(chunk).tolist()))
        out.flush()
    return long_lines.close()
