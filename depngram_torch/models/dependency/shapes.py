"""A grammar for one length, with all that a model needs to fill and read its chart."""

from abc import ABC, abstractmethod
from functools import lru_cache
from itertools import pairwise

import torch
from torch import Tensor

from depngram_torch.chart.plan import Grammar, Plan, plan_for
from depngram_torch.chart.projective import LEFT, ROOT_SLOT, Projective
from depngram_torch.counts.interpolated import Estimate
from depngram_torch.counts.keys import take
from depngram_torch.models.dependency.layout import Layout, Symbol


class Shape(ABC):
    grammar: Grammar
    device: torch.device
    layout: Layout
    dependent: Tensor  # [factors]: the word whose link this factor makes, or 0
    head: Tensor  # [factors]: the head that it gives that word in the printed tree

    @property
    def plan(self) -> Plan:
        return plan_for(self.grammar, self.device)

    @abstractmethod
    def used(self, depth: int, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Masks of a layer's contexts and events, [_, batch], that leave out the padding."""


class Chains(Shape):
    """Ding & Yamamoto's factors. The history is: slot, head, then each ancestor with a side."""

    grammar: Projective

    def __init__(self, grammar: Projective, device: torch.device) -> None:
        self.grammar, self.device = grammar, device
        slots, ancestors, dependent = grammar.describe(self.plan.factors)
        nothing = torch.zeros_like(slots)
        history = [Symbol(nothing, 0, slots), Symbol(ancestors[0], 1, nothing)]
        for below, above in pairwise(ancestors):
            history.append(Symbol(above, 2, ((below > above) & (above > 0)).long()))
        self.layout = Layout(history, dependent, device)
        self.dependent, self.head = dependent.to(device), ancestors[0].to(device)

        context_slots = slots.new_empty(len(self.layout.top.shorter_context), device=device)
        self.context_slots = context_slots.scatter_(0, self.layout.top.context, slots.to(device))
        self.chooses = (self.context_slots != ROOT_SLOT) & ~forbidden(
            self.context_slots, grammar.direction
        )
        # The root word, where a factor's history shows which it is, and else 0.
        chain = torch.stack([dependent, *ancestors])
        self.root_word = (chain[:-1] * (chain[1:] == 0)).sum(0).to(device)

    def used(self, depth: int, lengths: Tensor) -> tuple[Tensor, Tensor]:
        layer = self.layout.layers[depth]
        contexts = layer.context_reach[:, None] <= lengths
        events = take(contexts, layer.context) & (layer.dependent[:, None] <= lengths)
        if self.grammar.valence:  # there the stops are not among the words
            events &= layer.dependent[:, None] > 0
        if self.grammar.direction == "left" and layer is self.layout.top:
            root_word = self.root_word[:, None]  # a head-final tree's root is its last word
            events &= (root_word == 0) | (root_word == lengths)
        return contexts, events

    def log_factors(self, gathered: Estimate, floor: Tensor, tokens: Tensor) -> Tensor:
        """[factors, batch]"""
        words = self.layout.word_probs(gathered, floor, tokens)
        if not self.grammar.valence:
            return safe_log(words)
        stops = self.layout.stop_probs(gathered)
        stops = forced_stops(stops, self.context_slots[:, None], self.grammar.direction)
        # A stop's outcome has probability 0 among the words, so one sum serves both kinds.
        is_stop = (self.dependent == 0)[:, None].to(words.dtype)
        return safe_log(torch.lerp(words, is_stop, take(stops, self.layout.top.context)))


def safe_log(probs: Tensor) -> Tensor:
    """Padding may have probability 0, whose logarithm would make every gradient NaN."""
    return (probs.clamp(min=torch.finfo(probs.dtype).tiny) if probs.requires_grad else probs).log()


def forbidden(slots: Tensor, direction: str) -> Tensor:
    """Whether `direction` allows no dependent in these slots."""
    on_left = (slots - 1) % 2 == LEFT
    return (slots != ROOT_SLOT) & (on_left != (direction == "left")) & (direction != "both")


def forced_stops(stops: Tensor, slots: Tensor, direction: str) -> Tensor:
    """The root never stops before its word, and a forbidden side stops at once."""
    return stops.masked_fill(slots == ROOT_SLOT, 0).masked_fill(forbidden(slots, direction), 1)


@lru_cache(maxsize=128)
def chains_for(grammar: Projective, device: torch.device) -> Chains:
    with torch.inference_mode(False):
        return Chains(grammar, device)
