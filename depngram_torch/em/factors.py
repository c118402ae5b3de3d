"""Which entries of the count table each of a chart's factors reads.

A factor is one probability p(dependent | history), known to the chart by positions alone. Many
factors share a shorter history. Numbering them depth by depth over positions, as the count table
does over words, lets a batch look each context and event up once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import torch
from torch import Tensor

from depngram_torch.chart.planned.executor import plain_log
from depngram_torch.chart.planned.plan import Grammar, Plan, plan_for
from depngram_torch.chart.planned.projective import Projective, forbidden, forced_stops
from depngram_torch.counts.interpolated import EVEN_STOP, SUREST_STOP, Estimate
from depngram_torch.counts.keys import find, narrow_to_int32
from depngram_torch.counts.table import CountTable
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.runtime.indexing import take

OFFSETS = 8  # above any `Depth.offset`


@dataclass(frozen=True)
class Depth:
    """The distinct contexts and events, as positions, of the histories cut to one length."""

    # [contexts]: each is a shorter context and one more element, tokens[position] * scale + offset
    shorter_context: Tensor
    position: Tensor
    scale: int
    offset: Tensor
    reach: Tensor  # the last position that the whole context reads
    # [events]
    context: Tensor
    dependent: Tensor  # a position, or 0 for a stop
    shorter_event: Tensor  # at depth 0, the dependent

    def context_keys(self, table: CountTable, shorter: Tensor, tokens: Tensor) -> Tensor:
        elements = take(tokens, self.position) * self.scale + self.offset[:, None]
        return table.key(take(shorter, self.shorter_context), elements)

    def event_keys(self, table: CountTable, contexts: Tensor, tokens: Tensor) -> Tensor:
        return table.key(take(contexts, self.context), take(tokens, self.dependent))


class Factors:
    """The factors of one grammar. They are the events of the last depth, in the chart's order.

    `history` has a (position, scale, offset) for each element, the nearest first. The first is
    always the side and valence. `links` is the (dependent, head) that each row of the chart's
    input puts in the printed tree, where dependent 0 makes no link.
    """

    def __init__(
        self,
        grammar: Grammar,
        history: Sequence[tuple[Tensor, int, Tensor]],
        dependent: Tensor,
        links: tuple[Tensor, Tensor],
        device: torch.device,
    ) -> None:
        self.grammar, self.device = grammar, device
        self.dependent, self.head = (positions.to(device) for positions in links)
        self.depths: list[Depth] = []
        span = grammar.length + 2
        context = reach = nothing = torch.zeros_like(dependent)
        event = dependent
        for depth, (position, scale, offset) in enumerate([(nothing, 0, nothing), *history]):
            shorter_context, shorter_event, reach = context, event, reach.maximum(position)
            context, of_context = _number_distinct((context * span + position) * OFFSETS + offset)
            event, of_event = _number_distinct(context * span + dependent)
            if depth == len(history):
                of_event = torch.arange(len(dependent))
            shorter, at, plus, last, side = (
                values[of_context].to(device)
                for values in (shorter_context, position, offset, reach, history[0][2])
            )
            events = (values[of_event].to(device) for values in (context, dependent, shorter_event))
            self.depths.append(Depth(shorter, at, scale, plus, last, *events))
        self.top, self.sides = self.depths[-1], side  # [top contexts]

    @property
    def plan(self) -> Plan:
        return plan_for(self.grammar, self.device)

    def used_contexts(self, depth: int, lengths: Tensor) -> Tensor:
        """[contexts, batch]: a mask that leaves out the padding."""
        return self.depths[depth].reach[:, None] <= lengths

    def used(self, depth: int, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Masks of a depth's contexts and events, [_, batch], that leave out the padding."""
        at, grammar = self.depths[depth], self.grammar
        contexts, dependent = self.used_contexts(depth, lengths), at.dependent[:, None]
        if not isinstance(grammar, Projective):  # `</s>` is a dependent too
            return contexts, take(contexts, at.context) & (dependent <= lengths + 1)
        events = take(contexts, at.context) & (dependent <= lengths)
        if grammar.valence:  # there the stops are not among the words
            events &= dependent > 0
        if grammar.direction == "left" and at is self.top:
            # A head-final tree's root is its last word, and so is the furthest of a whole chain.
            root_word = take(at.reach, at.context).maximum(at.dependent)[:, None]
            events &= take(at.position > 0, at.context)[:, None] | (root_word == lengths)
        return contexts, events

    def contexts(self, table: CountTable, tokens: Tensor) -> list[Tensor]:
        """[contexts, batch] numbers, at each depth that the table has."""
        found = [torch.zeros_like(tokens[:1])]
        for depth, keys in zip(self.depths[1:], table.contexts[1:], strict=False):
            found.append(find(keys, depth.context_keys(table, found[-1], tokens)))
        return found

    def look_up(self, table: CountTable, batch: IndexedBatch) -> IndexedBatch:
        """The batch with the table's numbers at the depths that it lacks."""
        contexts, events = list(batch.contexts), list(batch.events)
        for depth, found in list(enumerate(self.contexts(table, batch.tokens)))[len(events) :]:
            keys = self.depths[depth].event_keys(table, found, batch.tokens)
            contexts.append(narrow_to_int32(found, table.contexts[depth]))
            events.append(narrow_to_int32(find(table.events[depth], keys), table.events[depth]))
        return replace(batch, contexts=tuple(contexts), events=tuple(events))

    def word_probs(self, gathered: Estimate, floor: Tensor, tokens: Tensor) -> Tensor:
        """[factors, batch]: p(dependent | history), from a batch's entries of an estimate."""
        shorter, contexts = zip(
            *((at.shorter_event, at.context) for at in self.depths), strict=True
        )
        return gathered.words.probs(take(floor, tokens), shorter, contexts)

    def stop_probs(self, gathered: Estimate) -> Tensor:
        """[top contexts, batch]: p(stop | history)."""
        floor = torch.full_like(gathered.stops.own[0], EVEN_STOP)
        probs = gathered.stops.probs(floor, [at.shorter_context for at in self.depths])
        return probs.clamp(max=SUREST_STOP)


def _number_distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Each key's number among the distinct keys, and the place of one key for each number."""
    distinct, numbers = keys.unique(return_inverse=True)
    return numbers, torch.empty_like(distinct).scatter_(0, numbers, torch.arange(len(keys)))


@lru_cache(maxsize=128)
def ngram_factors(grammar: Projective, device: torch.device) -> Factors:
    """Ding & Yamamoto's. The history is: side, head, then each ancestor with its side."""
    with torch.inference_mode(False):
        sides, ancestors, dependent = grammar.describe(plan_for(grammar, device).factors)
        nothing = torch.zeros_like(sides)
        history = [(nothing, 0, sides), (ancestors[0], 1, nothing)]
        for below, above in pairwise(ancestors):
            history.append((above, 2, ((below > above) & (above > 0)).long()))
        return Factors(grammar, history, dependent, (dependent, ancestors[0]), device)


def ngram_log_probs(factors: Factors, gathered: Estimate, floor: Tensor, tokens: Tensor) -> Tensor:
    """[factors, batch]: ln p(d), the chart's input."""
    probs, grammar = factors.word_probs(gathered, floor, tokens), factors.grammar
    assert isinstance(grammar, Projective)
    if grammar.valence:
        stops = forced_stops(
            factors.stop_probs(gathered), factors.sides[:, None], grammar.direction
        )
        # A stop's outcome has probability 0 among the words, so one sum serves both kinds.
        is_stop = (factors.dependent == 0)[:, None].to(probs.dtype)
        probs = torch.lerp(probs, is_stop, take(stops, factors.top.context))
    elif grammar.direction != "both":  # a forbidden side's only factor is its stop, which is sure
        sides = take(factors.sides, factors.top.context)
        probs = probs.masked_fill(forbidden(sides, grammar.direction)[:, None], 1)
    if probs.requires_grad:  # padding may have probability 0, which would make every gradient NaN
        probs = probs.clamp(min=torch.finfo(probs.dtype).tiny)
    return plain_log(probs)
