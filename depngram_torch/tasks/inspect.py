"""The likeliest dependents of `head` or of the root, the patterns over `phrase`, or the classes."""

import json
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, Literal

from depngram_torch.corpus.vocabulary import BOS, EOS, SPECIALS, UNK
from depngram_torch.diagrams.text import format_classes, format_dependents, format_patterns
from depngram_torch.errors import UserError
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.inspection import (
    ListingClasses,
    ListingDependents,
    ListingPatterns,
    Side,
)
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.settings import at_least
from depngram_torch.tasks.request import Request, results
from depngram_torch.text.preprocessing import is_punctuation


@dataclass(frozen=True)
class Options:
    head: str | None = None
    phrase: str | None = None
    top: int = 10
    drop_punctuation: bool = False
    drop_unknown: bool = False
    format: Literal["text", "json"] | None = None

    def __post_init__(self) -> None:
        at_least("top", self.top, 1)
        if self.head is not None and self.phrase is not None:
            raise UserError("Both head and phrase are set; ask for one at a time.")


def run(options: Options, request: Request) -> int:
    if options.phrase is not None:
        report = patterns(request.model, options.phrase)
        table = format_patterns(report)
    elif options.head is None and isinstance(request.model, ListingClasses):
        report = {"classes": request.model.word_classes(options.top)}
        table = format_classes(report)
    else:
        report = dependents(
            request.model, options.head, options.top, options.drop_punctuation, options.drop_unknown
        )
        table = format_dependents(report)
    with results(request.output) as out:
        out.write(
            f"{json.dumps(report, ensure_ascii=False)}\n" if options.format == "json" else table
        )
    return 0


def dependents(
    model: TrainedModel[Any],
    head: str | None,
    top: int = 10,
    drop_punctuation: bool = False,
    drop_unknown: bool = False,
) -> dict[str, Any]:
    """The `top` words on each side of `head`, and that side's stop. No head means the root.

    Leaving out punctuation or `<unk>` hides rows; the probabilities stay the model's own.
    """
    hidden = {BOS, EOS, UNK} if drop_unknown else {BOS, EOS}

    def column(token: str | None, side: Side) -> dict[str, Any] | None:
        probs = require(model, ListingDependents).dependents(token, side)
        if probs is None:
            return None
        rows: list[dict[str, Any]] = []
        ranked, ids = probs.sort(descending=True, stable=True)
        for prob, index in zip(ranked.tolist(), ids.tolist(), strict=True):
            if len(rows) == top or prob == 0:
                break
            word = model.vocabulary.words[index]
            if index not in hidden and not (drop_punctuation and is_punctuation(word)):
                rows.append({"word": word, "probability": prob})
        return {"dependents": rows, "stop": float(probs[EOS])}

    if head is None or head == SPECIALS[EOS]:
        return {"head": None, "root": column(None, "left")}
    token = head if head in model.vocabulary else model.preprocessing.tokens([head])[0]
    _require_known(model, token)
    return {"head": token, "left": column(token, "left"), "right": column(token, "right")}


def patterns(model: TrainedModel[Any], phrase: str) -> dict[str, Any]:
    """Every dependency N-gram over the words of `phrase`, the likeliest first."""
    sentence = model.preprocessing.sentence(phrase)
    if len(sentence) < 2:
        raise UserError(f"A pattern needs two words or more; for one, use head={phrase or 'WORD'}.")
    for token in sentence.tokens:
        _require_known(model, token)
    rows = [
        {"words": list(found.words), "sides": list(found.sides), "probability": found.probability}
        for found in require(model, ListingPatterns).patterns(sentence)
    ]
    return {"phrase": sentence.tokens, "patterns": rows}


def _require_known(model: TrainedModel[Any], token: str) -> None:
    if token in model.vocabulary or token == SPECIALS[UNK]:
        return
    words = model.vocabulary.words[len(SPECIALS) :]
    recased = [word for word in words if word.casefold() == token.casefold()]
    # Two Chinese words of two characters are near if they share one.
    near = recased + get_close_matches(token, words, 5, 0.5 if len(token) <= 2 else 0.6)
    remedy = f"near spellings: {', '.join(dict.fromkeys(near))}" if near else "try a commoner one"
    raise UserError(f"The model does not know the word {token!r}; {remedy}.")
