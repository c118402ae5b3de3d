"""Cross-validated EM for the dependency terms. Each learns from its own share of the posterior."""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import chain

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart.planned.executor import expectations
from depngram_torch.chart.planned.plan import plan_for
from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.corpus.batches import NONE
from depngram_torch.counts.expected import Continuations, ExpectedCounts, Statistics
from depngram_torch.counts.interpolated import Estimate
from depngram_torch.counts.table import CountTable
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.charted import padded_heads
from depngram_torch.em.cross_validation import (
    Addition,
    CrossValidatedEm,
    Posteriors,
    additions_to,
    fill_table,
)
from depngram_torch.em.factors import Factors
from depngram_torch.em.indexing import bare_table
from depngram_torch.em.starts import training_heads
from depngram_torch.hybrids.batches import NgramScores
from depngram_torch.hybrids.pairs import chart_rows, pair_factors, pairs_of
from depngram_torch.models.hybrid.dependency_terms import (
    DEPTH,
    DependencyTerm,
    by_term,
)
from depngram_torch.models.hybrid.mixture import Terms
from depngram_torch.models.hybrid.settings import CountedSettings
from depngram_torch.protocol.learner import Learner
from depngram_torch.runtime.indexing import take, total_by

LINK_BONUS = 3.0  # nats, at the start, for two words that a given tree links either way


class HybridEm(CrossValidatedEm):
    """Its `Posteriors` are by pair: `words` has a row for each term, and `decisions` is shared."""

    dev_passes = 20
    imbalance = 0.25  # the E-step is so quick that saving, and adding up a split fold, cost as much

    def __init__(
        self, learner: Learner[CountedSettings], terms: Terms, held_out: NgramScores
    ) -> None:
        super().__init__(learner, learner.settings.folds)
        settings, device, ranks = learner.settings, self.runtime.device, self.runtime.ranks
        self.settings, self.terms = settings, terms
        self.floor = terms.dependency[0].outcome.floor
        self.untuned = terms.untuned_weights(self.dev_words > 0).to(device)
        folds = [held_out.chart_batches(rows, settings, device) for rows in self.rows]
        held_out.parts_and_masses = NONE  # the batches have them now
        self.heads = training_heads(learner.data) if settings.init == "trees" else None
        threshold = settings.threshold(self.train_words)
        self.full_depth = 1 if threshold else 2
        owned = [self._table(term, list(chain(*folds)), threshold) for term in terms.dependency]
        self.table = CountTable(
            owned[0].base,
            [keys for table in owned for keys in table.contexts],
            [keys for table in owned for keys in table.events],
        )

        # Whole batches, so that tuning rounds alike with any number of ranks. On GPUs their sizes
        # follow each card's free memory, so there the sentences are divided.
        scores, count = NgramScores.of(terms.ngram, learner.dev), len(learner.dev)
        if device.type == "cpu":
            dev = scores.chart_batches(torch.arange(count), settings, device)
            dev = dev[ranks.rank :: ranks.size]
        else:
            dev = scores.chart_batches(ranks.share(count), settings, device)
        self._index(folds, dev)

    def factors_of(self, batch: IndexedBatch) -> Factors:
        return pair_factors(self.settings.grammar(batch.length), self.runtime.device)

    def look_up(self, batch: IndexedBatch) -> IndexedBatch:
        return self.terms.look_up(self.settings.grammar(batch.length), self.table, batch)

    @cached_property
    def continuations(self) -> Continuations:
        return _EachTerm(self.terms.tables(self.table))

    def first_posteriors(self, fold: int, batch: IndexedBatch) -> Posteriors:
        grammar, device = self.settings.grammar(batch.length), self.runtime.device
        heads, words, _ = pairs_of(grammar, device)
        shares = self.floor.new_ones(len(self.terms.dependency), 1, 1)
        if self.heads is not None:
            given = padded_heads(self.heads, batch)
            linked = take(given, words) == heads[:, None]
            linked |= take(given, heads) == words[:, None]
            linked &= ((heads > 0)[:, None]) & (words[:, None] <= batch.lengths)
            half = self.floor.new_full(linked.shape, math.log(0.5))
            rows = chart_rows(grammar, LINK_BONUS * linked.to(half), half, half)
            found = expectations(plan_for(grammar, device), rows, batch.lengths)
            return self._by_pair(batch, *found, shares)
        within = grammar.factors(words, words)[:, None] <= batch.lengths + 1
        used = _start_posteriors(grammar, self.floor.device, self.floor.dtype) * within
        return self._by_pair(batch, self.floor.new_zeros(len(batch.rows)), used, shares)

    def chart_input(self, batch: IndexedBatch, gathered: Estimate, weights: Tensor) -> Tensor:
        return self._mixed(batch, gathered, weights)[0]

    def posteriors(self, batch: IndexedBatch, gathered: Estimate, weights: Tensor) -> Posteriors:
        rows, shares = self._mixed(batch, gathered, weights)
        log_probs, used = expectations(self.factors_of(batch).plan, rows, batch.lengths)
        return self._by_pair(batch, log_probs, used, shares)

    def _mixed(
        self, batch: IndexedBatch, gathered: Estimate, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        grammar = self.settings.grammar(batch.length)
        return self.terms.mix(grammar, batch, gathered, self.terms.gate(weights))

    def _by_pair(
        self, batch: IndexedBatch, log_probs: Tensor, used: Tensor, shares: Tensor
    ) -> Posteriors:
        heads = pairs_of(self.settings.grammar(batch.length), used.device)[0]
        takes = used[: len(heads)]
        stops = pad(used[len(heads) :], (0, 0, 2 * len(heads) - len(used), 0))
        decisions = torch.stack([stops, takes * (heads > 0)[:, None]], dim=1)
        return Posteriors(log_probs, takes * shares, decisions)

    def _additions(
        self, found: Posteriors, batch: IndexedBatch, sums: Statistics
    ) -> list[Addition]:
        additions: list[Addition] = []
        numbers = zip(by_term(batch.contexts), by_term(batch.events), strict=True)
        for term, table, own_sums, (contexts, events), words in zip(
            self.terms.dependency,
            self.terms.tables(self.table),
            _split(sums),
            numbers,
            found.words,
            strict=True,
        ):
            factors = self._term_factors(term, batch.length)
            own_batch = replace(batch, contexts=tuple(contexts), events=tuple(events))
            own = _by_context(factors, replace(found, words=words))
            additions += additions_to(own_sums, own, own_batch, table, factors, self.full_depth)
        return additions

    def _table(
        self, term: DependencyTerm, batches: list[IndexedBatch], threshold: float
    ) -> CountTable:
        def factors_of(batch: IndexedBatch) -> Factors:
            return self._term_factors(term, batch.length)

        def start(batch: IndexedBatch) -> Posteriors:
            found = self.first_posteriors(0, batch)
            return _by_context(factors_of(batch), replace(found, words=found.words[0]))

        table = replace(bare_table(len(self.floor), self.runtime.device), base=term.base)
        symbols = list(map(term.symbols, batches))
        fill_table(table, DEPTH, symbols, factors_of, start, threshold, self.runtime)
        return table

    def _term_factors(self, term: DependencyTerm, length: int) -> Factors:
        return term.factors(self.settings.grammar(length), self.runtime.device)


class _EachTerm(Continuations):
    """Continuation counts within each term's own depths."""

    def __init__(self, tables: list[CountTable]) -> None:
        self.terms = list(map(Continuations, tables))

    def counts(self, statistics: Statistics) -> ExpectedCounts:
        owned, joined = _split(statistics), ExpectedCounts([], [], [])
        statistics.words.clear()  # so that each term's are freed as they are used up
        for term, own in zip(self.terms, owned, strict=True):
            counts = term.counts(own)
            joined.events += counts.events
            joined.contexts += counts.contexts
            joined.decisions += counts.decisions
        return joined


def _split(sums: Statistics) -> list[Statistics]:
    return list(map(Statistics, *map(by_term, (sums.words, sums.pruned, sums.decisions))))


def _by_context(factors: Factors, by_pair: Posteriors) -> Posteriors:
    decisions = total_by(factors.top.context, by_pair.decisions, len(factors.sides))
    return replace(by_pair, decisions=decisions)


@lru_cache(maxsize=128)
def _start_posteriors(grammar: RightEdge, device: torch.device, dtype: torch.dtype) -> Tensor:
    """[factors, 1], when every head stops half the time and gives all words alike.

    Later words then say nothing of earlier decisions, so these serve every shorter sentence too.
    """
    zeros = torch.zeros(grammar.pairs().shape[1], 1, dtype=dtype, device=device)
    rows = chart_rows(grammar, zeros, zeros + math.log(0.5), zeros + math.log(0.5))
    lengths = torch.tensor([grammar.length], device=device)
    return expectations(plan_for(grammar, device), rows, lengths)[1]
