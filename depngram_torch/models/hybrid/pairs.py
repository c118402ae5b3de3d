"""The factors of trees that grow in reading order: for each pair h < m, h stops or takes word m."""

from functools import lru_cache

import torch
from torch import Tensor

from depngram_torch.chart.planned.right_edge import RightEdge


@lru_cache(maxsize=128)
def pairs_of(grammar: RightEdge, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """[pairs]: the head, the word, and the valence, which is 0 if they are adjacent."""
    with torch.inference_mode(False):
        heads, words = grammar.pairs().to(device)
        return heads, words, (words - heads > 1).long()


def chart_rows(
    grammar: RightEdge, log_words: Tensor, log_stops: Tensor, log_goes: Tensor
) -> Tensor:
    """The chart's input from [pairs, batch] tensors. `<s>` never stops."""
    heads = pairs_of(grammar, log_words.device)[0]
    return grammar.factors(log_words + log_goes * (heads > 0)[:, None], log_stops)
