"""The terms that a `hybrid` has, and their mixture for a batch.

EM keeps one `CountTable` and one `Estimate`, in which each dependency term has its own run of
depths. The tuned weights are those depths' smoothing, and then the gate's.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.expected import WEIGHTS_A_DEPTH, default_weights
from depngram_torch.counts.interpolated import Estimate, Interpolation, Parameters
from depngram_torch.counts.table import CountTable, listed, numbered
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.hybrids.batches import NgramBatch
from depngram_torch.hybrids.ngram_terms import NgramTerm, WordNgrams
from depngram_torch.hybrids.pairs import Place, chart_rows, pairs_of
from depngram_torch.models.hybrid.class_ngrams import ClassNgrams
from depngram_torch.models.hybrid.classes import WordClasses
from depngram_torch.models.hybrid.dependency_terms import DEPTH, DependencyTerm, by_term
from depngram_torch.models.hybrid.gate import Gate, Pairs, without_heads
from depngram_torch.runtime.indexing import take

# Where tuning starts with two dependency terms: near its results on English and German dev sets.
TYPICAL_DISCOUNTS = (  # D1, D2 / 2 and D3 / 3 at each depth
    *((0.95, 0.9, 0.5), (0.9, 0.8, 0.9), (0.6, 0.2, 0.1), (0.55, 0.75, 0.05)),  # of words
    *((0.65, 0.55, 0.5), (0.65, 0.55, 0.5), (0.65, 0.45, 0.25), (0.25, 0.2, 0.1)),  # of classes
)
TYPICAL_GATE = -1.0, -0.5  # a term counts for less where it backs off more


@dataclass(frozen=True)
class Terms:
    """The N-gram models of a hybrid, and the terms that follow from them."""

    word_ngrams: BackoffModel
    class_ngrams: list[BackoffModel]  # for each of `model.classes`
    of_word: list[Tensor]  # for each of them too: `WordClasses.of_word`
    head: bool

    @cached_property
    def classes(self) -> list[WordClasses]:
        return [WordClasses.of(own, self.word_ngrams.event_log_probs[0]) for own in self.of_word]

    @cached_property
    def ngram(self) -> list[NgramTerm]:
        of_classes = map(ClassNgrams, self.class_ngrams, self.classes)
        return [WordNgrams(self.word_ngrams), *of_classes]

    @cached_property
    def dependency(self) -> list[DependencyTerm]:
        """The first predicts a word from its head word. The last also gives the stops."""
        unigrams = self.word_ngrams.event_log_probs[0]
        words = WordClasses.of(torch.arange(len(unigrams), device=unigrams.device), unigrams)
        if not (self.classes and self.head):
            return [DependencyTerm((Place.HEAD, Place.BEFORE_HEAD), (words, words), words)]
        fewest = min(self.classes, key=lambda classes: len(classes.floor))
        places = Place.HEAD, Place.NEIGHBOUR
        return [
            DependencyTerm(places, (words, fewest), words),
            DependencyTerm(places, (fewest, fewest), fewest),
        ]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(term.size for term in self.ngram)

    def untuned_weights(self, has_dev: bool) -> Tensor:
        """With no dev set the weights stay as they start, and neutral ones are safer."""
        smoothing = default_weights((DEPTH + 1) * len(self.dependency))
        of_backoffs: Sequence[float] = [0.0]
        if has_dev and len(self.dependency) > 1:
            smoothing[:, :3], of_backoffs = smoothing.new_tensor(TYPICAL_DISCOUNTS), TYPICAL_GATE
        gate = Gate.untuned(self.sizes, of_backoffs)
        return torch.cat([smoothing.flatten(), gate.flatten()])

    def split_weights(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The smoothing, [depths of all terms, 4], and the gate's weights in their `Gate.shape`."""
        smoothing, gate = weights.tensor_split([len(weights) - math.prod(self._gate_shape)])
        gate = gate.view(self._gate_shape)
        gate = gate if self.head else without_heads(gate, sum(self.sizes))
        return smoothing.view(-1, WEIGHTS_A_DEPTH), gate

    def gate(self, weights: Tensor) -> Gate:
        tuned = self.split_weights(weights)[1].to(self.word_ngrams.event_log_probs[0].dtype)
        return Gate.from_tuned(tuned, self.sizes)

    def tables(self, joined: CountTable) -> list[CountTable]:
        """Each dependency term's own."""
        bases = [term.base for term in self.dependency]
        return list(map(CountTable, bases, by_term(joined.contexts), by_term(joined.events)))

    def parameters(self, joined: Parameters) -> list[Parameters]:
        """Each dependency term's own."""
        owned = zip(
            self.dependency, self.tables(joined.table), estimates(joined.estimate), strict=True
        )
        return [
            Parameters(table, estimate, term.outcome.floor, joined.weights)
            for term, table, estimate in owned
        ]

    def look_up(self, grammar: RightEdge, table: CountTable, batch: IndexedBatch) -> IndexedBatch:
        """The batch with the table's numbers, for every term's depths."""
        found = [
            term.factors(grammar, batch.tokens.device).look_up(own, term.symbols(batch))
            for term, own in zip(self.dependency, self.tables(table), strict=True)
        ]
        contexts = tuple(numbers for own in found for numbers in own.contexts)
        events = tuple(numbers for own in found for numbers in own.events)
        return replace(batch, contexts=contexts, events=events)

    def mix(
        self, grammar: RightEdge, batch: IndexedBatch, gathered: Estimate, gate: Gate
    ) -> tuple[Tensor, Tensor]:
        """The chart's input, and [dependency terms, pairs, batch]: each one's share of the word."""
        batch, device = cast(NgramBatch, batch), batch.tokens.device
        heads, words, valences = pairs_of(grammar, device)
        probs, backoffs = [], []
        for term, own in zip(self.dependency, estimates(gathered), strict=True):
            factors = term.factors(grammar, device)
            probs.append(term.probs(factors, own, batch.tokens))
            backoffs.append(term.backoffs(factors, own))
        stops = take(factors.stop_probs(own), factors.top.context)
        pairs = Pairs(words, valences, (words - heads).to(stops.dtype).log())
        mixture = gate(batch.masses, torch.stack(backoffs), pairs)
        mixed, shares = mixture.probs(batch.parts, torch.stack(probs))
        return chart_rows(grammar, mixed.log(), stops.log(), (1 - stops).log()), shares

    def tensors(self) -> dict[str, Tensor]:
        named = self.word_ngrams.tensors("ngrams.") | numbered("classes", self.of_word)
        for number, ngrams in enumerate(self.class_ngrams):
            named |= ngrams.tensors(f"class_ngrams{number}.")
        return named

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], head: bool) -> "Terms":
        of_word = listed("classes", tensors)
        prefixes = ["ngrams.", *(f"class_ngrams{number}." for number in range(len(of_word)))]
        words, *classes = (BackoffModel.from_tensors(tensors, prefix) for prefix in prefixes)
        return cls(words, classes, of_word, head)

    @property
    def _gate_shape(self) -> tuple[int, int, int]:
        return Gate.shape(self.sizes, len(self.dependency))


def estimates(joined: Estimate) -> list[Estimate]:
    """Each dependency term's own."""
    words, stops = (
        map(Interpolation, by_term(kind.own), by_term(kind.backoff))
        for kind in (joined.words, joined.stops)
    )
    return list(map(Estimate, words, stops))
