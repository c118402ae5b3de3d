"""Perplexity, or entropy for a model that is not normalised over sentences."""

import logging
import math
from collections.abc import Iterable
from typing import Any

from depngram_torch.errors import UserError
from depngram_torch.models.base import LanguageModel
from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)


def quality(
    model: LanguageModel[Any], chunks: Iterable[list[Sentence]], source: str
) -> dict[str, Any]:
    """Over the sentences that the model takes."""
    held: list[Sentence] = []
    counts = {"sentences": 0, "words": 0, "oov": 0}
    log_prob, impossible = 0.0, 0
    for chunk in chunks:
        taken = list(filter(model.takes, chunk))
        counts["sentences"] += len(taken)
        counts["words"] += sum(map(len, taken))
        counts["oov"] += sum(token not in model.vocabulary for s in taken for token in s.tokens)
        if model.has_zeros:
            held += taken
        else:
            scores = model.log_probs(taken)
            log_prob += float(scores.sum())
            impossible += int(scores.isneginf().sum())
    if not counts["sentences"]:
        raise UserError(f"{source} has no sentence to score; give text with one sentence a line.")
    if model.has_zeros:
        report = model.perplexity_report(held)
        return report | {name: count for name, count in counts.items() if name not in report}
    if impossible:
        logger.warning(
            f"The model cannot produce {impossible:,} of the sentences in {source}, so its "
            f"{model.measure} is infinite (null in JSON); task=score gives them -inf."
        )
    if model.measure == "entropy":
        return {"entropy": -log_prob / counts["words"] / math.log(2), **counts}
    return {
        "perplexity": _exp(-log_prob / counts["words"]),
        "perplexity_with_eos": _exp(-log_prob / (counts["words"] + counts["sentences"])),
        **counts,
    }


def _exp(exponent: float) -> float:
    try:
        return math.exp(exponent)
    except OverflowError:
        return math.inf
