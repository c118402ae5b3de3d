"""From the frequent pieces to whole expressions, best first."""

import heapq
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from depngram_torch.expressions.association import Association
from depngram_torch.expressions.contexts import Contexts
from depngram_torch.expressions.expression import (
    GAP_SHARE,
    Expression,
    gap_weight,
    whole_expression,
)
from depngram_torch.expressions.parsed import ParsedText
from depngram_torch.expressions.pieces import Pieces, positions
from depngram_torch.runtime.indexing import take, total_by

WEAKEST = 0.25  # the strength below which a piece is no expression, however short the list


def ranked(
    text: ParsedText,
    contexts: Contexts,
    levels: Sequence[Pieces],
    min_count: int,
    gaps: bool,
    word: int | None,
) -> Iterator[Expression]:
    """Only with a gap if `gaps`, and only with the type `word` if there is one.

    All pieces get a bound on their score at once. Each is looked at closely only when its bound is
    the highest left, so a short list costs little and is the start of any longer one.
    """
    association = Association(text, levels)
    streams = (_bounded(contexts, association, pieces, gaps, word) for pieces in levels[1:])
    waiting: list[tuple[float, int, Expression]] = []
    tried: set[int] = set()
    pieces = heapq.merge(*streams, key=lambda piece: -piece[0])
    for number, (bound, strength, places) in enumerate(pieces):
        while waiting and -waiting[0][0] >= bound:
            yield heapq.heappop(waiting)[2]
        expression = whole_expression(contexts, places, strength, min_count, tried)
        if expression and (expression.gaps or not gaps):
            expression.score = min(expression.score, bound)  # it may have grown into a better one
            heapq.heappush(waiting, (-expression.score, number, expression))
    yield from (expression for _, _, expression in sorted(waiting))


def _bounded(
    contexts: Contexts, association: Association, pieces: Pieces, gaps: bool, word: int | None
) -> Iterator[tuple[float, float, np.ndarray]]:
    """Each piece's bound, strength and [occurrences, size] positions, the highest bound first."""
    types = pieces.types(association.text)
    strengths = association.strengths(pieces, types)
    wanted = strengths > WEAKEST
    wanted &= ~torch.isin(types[:, -1], torch.tensor(contexts.determiners(), dtype=types.dtype))
    if word is not None:
        wanted &= (types == word).any(1)
    rows = take(wanted, pieces.piece)
    places = positions(
        pieces.occurrences[rows][pieces.piece[rows].argsort(stable=True)], pieces.size
    )
    counts, strengths = pieces.counts[wanted], strengths[wanted]
    apart = total_by(
        torch.repeat_interleave(counts), (places.diff(dim=1) > 1).double(), len(counts)
    )
    weights, has_gap = _highest_weights(counts.double(), apart)
    bounds, ends = strengths * weights, counts.cumsum(0)
    order = bounds.argsort(descending=True, stable=True)
    order = order[has_gap[order]] if gaps else order
    columns = (column[order].tolist() for column in (bounds, strengths, ends - counts, ends))
    for bound, strength, start, end in zip(*columns, strict=True):
        yield bound, strength, places.numpy()[start:end]


def _highest_weights(counts: Tensor, apart: Tensor) -> tuple[Tensor, Tensor]:
    """Each piece's weight if no filler came twice, and whether it has a gap.

    `apart` is [pieces, size - 1]: how often each word stands apart from the next.
    """
    shares = apart / counts[:, None]
    gaps = (shares >= GAP_SHARE).sum(1)
    filled = shares.amax(1)
    entropy = filled * counts.log() + torch.special.entr(1 - filled)
    return counts.log().where(gaps == 0, gap_weight(counts.log(), entropy, gaps)), gaps > 0
