"""The surprisal of each word in bits, as a tab-separated table."""

import math
import re
from dataclasses import dataclass

from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.word_by_word import WordByWord
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines

# What pandas or R would take for a quote, a comment or an escape, and the start of a formula.
NEEDS_QUOTES = re.compile(r"""["'#=\\\s]""")


@dataclass(frozen=True)
class Options:
    pass


def run(options: Options, request: Request) -> int:
    model, number = require(request.model, WordByWord), 0
    chunks, long_lines = request.chunks(), LongLines(model, request.source)
    with results(request.output) as out:
        rows = ["sentence\tposition\tword\tbits\tunknown\n"]
        for chunk in map(long_lines.note, chunks):
            for sentence, bits in zip(chunk, model.surprisals(chunk), strict=True):
                number += 1
                if not sentence.tokens:
                    continue
                words = [*map(cell, sentence.words), "</s>"]
                unknown = [*(token not in model.vocabulary for token in sentence.tokens), False]
                cells = zip(words, map(_number, bits.tolist()), unknown, strict=True)
                rows += (
                    f"{number}\t{n}\t{w}\t{b}\t{u:d}\n" for n, (w, b, u) in enumerate(cells, 1)
                )
            out.write("".join(rows))
            out.flush()
            rows = []
        out.write("".join(rows))
    return 1 if long_lines.close() else 0


def cell(word: str) -> str:
    """A word as a field of the table, quoted as in CSV where it needs to be."""
    return '"' + word.replace('"', '""') + '"' if NEEDS_QUOTES.search(word) else word


def _number(bits: float) -> str:
    """With the spellings of infinity and nan that R reads."""
    if math.isfinite(bits):
        return f"{bits:.6f}"
    return "NaN" if math.isnan(bits) else "Inf"
