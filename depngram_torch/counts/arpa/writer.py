"""Write a back-off model as an ARPA file."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.counts.backoff import LN10, LOG10_ZERO, BackoffModel, event_words
from depngram_torch.counts.keys import with_missing
from depngram_torch.runtime.indexing import take

BLOCK = 1 << 17  # N-grams formatted at a time


def format_arpa(model: BackoffModel, vocabulary: Vocabulary) -> Iterator[str]:
    """The file's text, in blocks of whole lines."""
    spellings = np.array(vocabulary.words, dtype=object)
    table = model.table
    yield "\\data\\\n"
    for depth, keys in enumerate(table.events):
        yield f"ngram {depth + 1}={len(keys)}\n"
    if model.order == 1:  # KenLM loads no file without a section of 2-grams
        yield "ngram 2=0\n"
    # pyctcdecode finds the words by their back-off column.
    last_column = "\t0\n" if model.order == 1 else "\n"
    for depth, keys in enumerate(table.events):
        yield f"\n\\{depth + 1}-grams:\n"
        top = depth == table.depth
        weights = None if top else with_missing(model.log_backoffs[depth + 1], 0.0)
        line = "%.7g\t" + " ".join(["%s"] * (depth + 1)) + (last_column if top else "\t%.7g\n")
        for start in range(0, len(keys), BLOCK):
            words = event_words(table, depth, keys[start : start + BLOCK])
            # Rounding can leave a log probability just above 0, which KenLM refuses.
            columns = [_log10(model.event_log_probs[depth][start : start + BLOCK].clamp(max=0))]
            columns += [spellings[ids.cpu().numpy()].tolist() for ids in reversed(words)]
            if weights is not None:
                columns.append(_log10(take(weights, table.find_contexts(words)[-1])))
            yield "".join(map(line.__mod__, zip(*columns, strict=True)))
    if model.order == 1:
        yield "\n\\2-grams:\n"
    yield "\n\\end\\\n"


def _log10(values: Tensor) -> list[float]:
    return torch.nan_to_num(values.double() / LN10, neginf=LOG10_ZERO).tolist()
