"""Write a back-off model as an ARPA file."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from depngram_torch.counts.arpa import LN10
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.keys import take, with_missing
from depngram_torch.counts.table import CountTable
from depngram_torch.text.vocabulary import Vocabulary

LOG10_ZERO = -99.0  # the format's stand-in for a probability of zero
BLOCK = 1 << 17  # N-grams formatted at a time


def format_arpa(model: BackoffModel, vocabulary: Vocabulary) -> Iterator[str]:
    """The file's text, in blocks of whole lines."""
    spellings = np.array(vocabulary.words, dtype=object)
    table = model.table
    yield "\\data\\\n"
    for depth, keys in enumerate(table.events):
        yield f"ngram {depth + 1}={len(keys)}\n"
    for depth, keys in enumerate(table.events):
        yield f"\n\\{depth + 1}-grams:\n"
        top = depth == table.depth
        weights = None if top else with_missing(model.log_backoffs[depth + 1], 0.0)
        line = "%.7g\t" + " ".join(["%s"] * (depth + 1)) + ("\n" if top else "\t%.7g\n")
        for start in range(0, len(keys), BLOCK):
            words = _words(table, depth, keys[start : start + BLOCK])
            columns = [_log10(model.event_log_probs[depth][start : start + BLOCK])]
            columns += [spellings[ids.cpu().numpy()].tolist() for ids in reversed(words)]
            if weights is not None:
                columns.append(_log10(take(weights, table.find_contexts(words)[-1])))
            yield "".join(map(line.__mod__, zip(*columns, strict=True)))
    yield "\n\\end\\\n"


def _words(table: CountTable, depth: int, keys: Tensor) -> list[Tensor]:
    """The words of the events `keys`, the last first: the history that each would be."""
    outcomes, furthest_first = keys % table.base, []
    for level in range(depth, 0, -1):
        keys = take(table.contexts[level], keys // table.base)
        furthest_first.append(keys % table.base)
    return [outcomes, *reversed(furthest_first)]


def _log10(values: Tensor) -> list[float]:
    return torch.nan_to_num(values.double() / LN10, neginf=LOG10_ZERO).tolist()
