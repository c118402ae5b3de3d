"""A word's dependents and heads in a parsed text, as a word sketch lists them."""

from typing import Any

import torch

from depngram_torch.expressions.parsed import ParsedText
from depngram_torch.runtime.indexing import take

SHOWN = 12  # words in each list


def word_sketch(text: ParsedText, word: str) -> dict[str, list[dict[str, Any]]]:
    """For each side and role, the words linked to `word`, by logDice (Rychlý 2008)."""
    own = text.type_of(word)
    if own is None:
        return {}
    dependents, heads = text.links()
    sketch = {}
    for role, here, there in (("dependents", heads, dependents), ("heads", dependents, heads)):
        linked = (take(text.types, here) == own) & take(text.is_word, there)
        for side, is_there in (("left", there < here), ("right", there > here)):
            counts = torch.bincount(text.types[there[linked & is_there]], minlength=len(text.names))
            log_dice = 14 + (2 * counts / (text.counts + text.counts[own])).log2()
            best = log_dice.argsort(descending=True, stable=True)
            sketch[f"{side} {role}"] = [
                {"word": text.names[n], "count": int(counts[n]), "score": float(log_dice[n])}
                for n in best[counts[best] > 1][:SHOWN].tolist()
            ]
    return sketch
