"""Terms that see the head: p(outcome | valence, history) · p(word | outcome).

The outcome is the word itself or its class. The history is two words near the head, or their
classes; the second is dropped first in backing off. The counts are EM's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.counts.backoff_queries import Ints, on_host
from depngram_torch.counts.interpolated import EVEN_STOP, SUREST_STOP, Estimate, Parameters
from depngram_torch.counts.table import CountTable
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.factors import Factors
from depngram_torch.hybrids.pairs import Place, pair_factors
from depngram_torch.models.hybrid.classes import WordClasses
from depngram_torch.runtime.indexing import take

Floats = NDArray[np.floating]

DEPTH = 3  # of a context: the valence, and two words or classes


@dataclass(frozen=True)
class DependencyTerm:
    """What a term reads and predicts. Its numbers are a `Parameters`."""

    places: tuple[Place, Place]
    history: tuple[WordClasses, WordClasses]  # by which each place is known
    outcome: WordClasses

    @property
    def base(self) -> int:
        """Of its count table: as in `bare_table`, but by classes, whose keys are then dense."""
        return 2 * max(len(classes.floor) for classes in (self.outcome, *self.history))

    def factors(self, grammar: RightEdge, device: torch.device) -> Factors:
        return pair_factors(grammar, device, self.places)

    def symbols(self, batch: IndexedBatch) -> IndexedBatch:
        """The batch as `factors` reads it: its tokens as outcomes, and then as each place's."""
        tokens = batch.tokens
        maps = (classes.of_word.to(tokens.device) for classes in (self.outcome, *self.history))
        return replace(batch, tokens=torch.cat([take(of_word, tokens) for of_word in maps]))

    def probs(self, factors: Factors, gathered: Estimate, tokens: Tensor) -> Tensor:
        """[pairs, batch]: p(word | history), from a batch's entries of the estimate."""
        outcome = self.outcome.to(tokens.device)
        probs = factors.word_probs(gathered, outcome.floor, take(outcome.of_word, tokens))
        return probs * take(take(outcome.shares, tokens), factors.top.dependent)

    def backoffs(self, factors: Factors, gathered: Estimate) -> Tensor:
        """[2, pairs, batch]: the back-off weights of the contexts at depths 2 and 3."""
        three = factors.top.context
        two = take(factors.top.shorter_context, three)
        backoff = gathered.words.backoff
        return torch.stack([take(backoff[DEPTH - 1], two), take(backoff[DEPTH], three)])


class Histories(NamedTuple):
    """What a term knows of some pairs before it sees their words."""

    valences: Ints
    contexts: tuple[Ints, Ints]  # their numbers at depths 2 and 3
    backoffs: Floats  # [2, pairs]


class DependencyQueries:
    """A `DependencyTerm` for one sentence, in NumPy, whose calls cost far less than PyTorch's."""

    def __init__(self, term: DependencyTerm, parameters: Parameters) -> None:
        table, estimate, device = parameters.table, parameters.estimate, parameters.floor.device
        self.base, self.places = table.base, term.places
        self.symbols = [on_host(classes.of_word) for classes in term.history]
        self.outcomes, self.shares = on_host(term.outcome.of_word), on_host(term.outcome.shares)
        # Depths 2 and 3. The values end with the entry for what is absent.
        self.contexts, self.events, self.own, self.backoff, self.stop_own, self.stop_backoff = (
            [on_host(tensor) for tensor in by_depth[2:]]
            for by_depth in (
                *(table.contexts, table.events),
                *(estimate.words.own, estimate.words.backoff),
                *(estimate.stops.own, estimate.stops.backoff),
            )
        )
        # Up to depth 1 there is only the valence, so everything is worked out in advance.
        valences = torch.arange(2, device=device)
        outcomes = torch.arange(len(parameters.floor), device=device)
        self.valence_contexts = on_host(table.find_contexts([valences])[1])
        self.valence_probs = on_host(parameters.word_probs([valences[:, None]], outcomes).double())
        self.valence_stops = on_host(_unclamped_stops(table, estimate, valences).double())

    def histories(self, valences: Ints, words: Ints) -> Histories:
        """`words` is [places, pairs]: the word at each `Place`."""
        symbols = [
            own.take(words[place]) for own, place in zip(self.symbols, self.places, strict=True)
        ]
        return self.histories_of_symbols(valences, symbols)

    def histories_of_symbols(self, valences: Ints, symbols: Sequence[Ints]) -> Histories:
        contexts, found = self.valence_contexts.take(valences), []
        backoffs = np.empty((2, *valences.shape))
        for level, own in enumerate(symbols):
            contexts = find_in_array(self.contexts[level], contexts * self.base + own)
            backoffs[level] = self.backoff[level].take(contexts)
            found.append(contexts)
        return Histories(valences, (found[0], found[1]), backoffs)

    def stops(self, histories: Histories) -> Floats:
        """[pairs]: p(stop | history)."""
        stops = self.valence_stops.take(histories.valences)
        for own, backoff, contexts in zip(
            self.stop_own, self.stop_backoff, histories.contexts, strict=True
        ):
            stops = own.take(contexts) + backoff.take(contexts) * stops
        return np.minimum(stops, SUREST_STOP)

    def probs(self, histories: Histories, words: Ints) -> Floats:
        """[pairs]: p(word | history), for each pair's word."""
        return self.outcome_probs(histories, self.outcomes.take(words)) * self.shares.take(words)

    def outcome_probs(self, histories: Histories, outcomes: Ints) -> Floats:
        probs = self.valence_probs[histories.valences, outcomes]
        for level, contexts in enumerate(histories.contexts):
            events = find_in_array(self.events[level], contexts * self.base + outcomes)
            probs = self.own[level].take(events) + histories.backoffs[level] * probs
        return probs


def _unclamped_stops(table: CountTable, estimate: Estimate, valences: Tensor) -> Tensor:
    contexts = table.find_contexts([valences])
    stops = estimate.stops.at(contexts, contexts)
    return stops.probs(stops.own[0].new_tensor(EVEN_STOP))


def find_in_array(keys: Ints, queries: Ints) -> Ints:
    """`keys.find`, for arrays."""
    places = keys.searchsorted(queries)
    if len(keys):
        places[keys.take(places, mode="clip") != queries] = len(keys)
    return places


def by_term(depths: Sequence[Tensor]) -> list[list[Tensor]]:
    """Each term's own tensors, from a list that has every term's depths end to end."""
    return [list(depths[at : at + DEPTH + 1]) for at in range(0, len(depths), DEPTH + 1)]
