"""The factors of trees that grow in reading order: one decision for each pair h < m."""

from functools import lru_cache

import torch
from torch import Tensor

from depngram_torch.chart.right_edge import RightEdge
from depngram_torch.counts.keys import take
from depngram_torch.models.dependency.layout import Layout, Symbol
from depngram_torch.models.dependency.shapes import Shape

DEPTH = 3


class Edges(Shape):
    """The history is: valence, head, the word before the head. Position 0 holds `<s>`."""

    grammar: RightEdge

    def __init__(self, length: int, device: torch.device) -> None:
        self.grammar, self.device = RightEdge(length), device
        heads, words = self.grammar.pairs()
        later, nothing = (words - heads > 1).long(), torch.zeros_like(heads)
        before = (heads - 1).clamp(min=0)
        history = [Symbol(nothing, 0, later), Symbol(heads, 1, nothing), Symbol(before, 1, nothing)]
        self.layout = Layout(history, words, device)
        self.heads, self.words, self.later = heads.to(device), words.to(device), later.to(device)
        # In the printed tree the first word is the root, and takes the other dependents of `<s>`.
        printed = torch.where(heads == 0, later, heads)
        self.dependent = self.grammar.factors(words, nothing).to(device)
        self.head = self.grammar.factors(printed, nothing).to(device)

    def used(self, depth: int, lengths: Tensor) -> tuple[Tensor, Tensor]:
        layer = self.layout.layers[depth]
        contexts = layer.context_reach[:, None] <= lengths
        events = take(contexts, layer.context) & (layer.dependent[:, None] <= lengths + 1)
        return contexts, events

    def log_factors(self, log_words: Tensor, log_stops: Tensor, log_goes: Tensor) -> Tensor:
        """The chart's input from [pairs, batch] tensors. `<s>` never stops."""
        takes = log_words + log_goes * (self.heads > 0)[:, None]
        return self.grammar.factors(takes, log_stops)


@lru_cache(maxsize=128)
def edges_for(length: int, device: torch.device) -> Edges:
    with torch.inference_mode(False):
        return Edges(length, device)
