"""The dependency N-gram model with valence, Kneser-Ney smoothing and cross-validated EM.

Order 2 is trained first, and each higher order starts from the posteriors of the last.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import torch
from torch import Tensor

from depngram_torch.chart.planned.executor import log_totals
from depngram_torch.chart.planned.projective import ROOT, Projective, forbidden
from depngram_torch.corpus.batches import NONE
from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.counts.expected import (
    WEIGHTS_A_DEPTH,
    Statistics,
    default_weights,
    named_smoothing,
)
from depngram_torch.counts.interpolated import Estimate, Parameters
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.cross_validation import (
    CrossValidatedEm,
    Posteriors,
    fill_table,
    fold_estimate,
)
from depngram_torch.em.factors import Factors, ngram_factors, ngram_log_probs
from depngram_torch.em.given import expected_counts, training_batches
from depngram_torch.em.indexing import (
    bare_table,
    indexed,
    make_batches,
)
from depngram_torch.em.memory import (
    distinct_events,
    factor_count,
    frequent_events,
    host_bytes,
    remedies,
    term_count,
)
from depngram_torch.em.model import StoppingModel
from depngram_torch.em.pruning import higher_pair_thresholds
from depngram_torch.em.starts import ByPosition, Init, StartedLearner, StartSettings
from depngram_torch.errors import UserError
from depngram_torch.models.dmv import DmvStart
from depngram_torch.models.registry import Family
from depngram_torch.protocol.learner import Budget, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.runtime.indexing import take, total_by
from depngram_torch.settings import at_least, within

# Left to itself, EM trades the trees of `dmv` for perplexity. Chosen on dev, from 0.25, 0.5 and 1.
DMV_WEIGHT = 0.5
FIRST_ITERATIONS = {"chain": 3, "dmv": 4}  # these starts leave little to learn
# Past this many terms in an iteration's charts, the E-step keeps to short links. On dev, a limit of
# 12 words left the perplexity as it was, and one of 6 lowered it.
MANY_TERMS, SHORT_LINK = 10**9, 8
KEPT_STARTS = 32  # up to this length, the start's posteriors are small enough to keep


@dataclass(frozen=True)
class DepngramKnSettings(StartSettings):
    init: Init | None = None
    init_weight: float | None = None
    longest_link: int | None = None
    folds: int = 4
    prune: float = 0.02
    min_pair_count: float = 0.03
    supervised: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        at_least("model.folds", self.folds, 2)
        within("model.init_weight", self.init_weight, 0, 10)
        at_least("model.longest_link", self.longest_link, 0)
        within("model.prune", self.prune, 0, 1)
        at_least("model.min_pair_count", self.min_pair_count, 0)
        if self.supervised and self.init not in (None, "trees"):
            raise UserError("model.supervised=true counts the given trees; leave out model.init.")

    @property
    def start(self) -> Init:
        if self.supervised:
            return "trees"
        return self.init or ("uniform" if self.order == 2 else "chain")

    @property
    def start_weight(self) -> float:
        """How much of the start's link scores stays in every E-step."""
        if self.init_weight is None:
            return DMV_WEIGHT if self.start == "dmv" else 0
        return self.init_weight

    def grammar(self, length: int) -> Projective:
        return Projective(length, self.order, self.direction, stops=True, valence=True)

    def named_weights(self, weights: Tensor) -> dict[str, float]:
        return named_smoothing(weights)


class DepngramKnModel(StoppingModel[DepngramKnSettings]):
    kind = "depngram_kn"


class DepngramKnLearner(StartedLearner[DepngramKnSettings]):
    dmv_start = DmvStart

    def order_budgets(self) -> list[Budget]:
        orders = range(2, self.settings.order + 1)
        first = FIRST_ITERATIONS.get(self.settings.start, 12)
        first = 2 if self.settings.supervised else first  # only the smoothing is left to tune
        return [Budget(f"order{order}", first if order == 2 else 2, fewest=0) for order in orders]

    def longest_link(self) -> int | None:
        """In the E-step over raw text. Scoring and parsing always have every link."""
        settings = self.settings
        if settings.longest_link is not None:
            return settings.longest_link or None
        terms = term_count(self.train.lengths, replace(settings, order=2).grammar)
        has_own_links = settings.start in ("trees", "dmv")
        return None if has_own_links or terms < MANY_TERMS else SHORT_LINK

    def order_memory(self) -> MemoryEstimate:
        settings, longest = self.settings, self.longest_link()

        def grammar(order: int, length: int) -> Projective:
            return replace(settings.grammar(length), order=order, longest_link=longest)

        factors = factor_count(self.train.lengths, partial(grammar, settings.order))
        pairs = factor_count(self.train.lengths, partial(grammar, 2))
        events = distinct_events(self, pairs, 2)
        if settings.min_pair_count:
            events = min(events, frequent_events(self.train, settings.min_pair_count))
        if settings.order > 2:
            likely = self.train.words / max(settings.prune, 1e-9) ** 0.5
            events += distinct_events(self, int(min(factors, likely)), settings.order)
        orders = [("order", order) for order in range(settings.order - 1, 1, -1)]
        return MemoryEstimate(
            device=(100 + 24 * settings.folds) * events,
            host=host_bytes(self, 5 * factors),
            remedies=f"raise model.min_pair_count, {remedies(settings.order)}",
            savings=[*orders, *higher_pair_thresholds(settings.min_pair_count), ("folds", 2)],
        )

    def order_stage(self, order: int, kept: Sequence[StateDict]) -> Stage:
        return _KneserNeyStage(self, order, kept)

    def model(self, kept: Sequence[StateDict]) -> DepngramKnModel:
        return DepngramKnModel.trained(self, kept[-1])


class _KneserNeyStage(CrossValidatedEm):
    """Cross-validated EM at one order."""

    def __init__(self, learner: DepngramKnLearner, order: int, kept: Sequence[StateDict]) -> None:
        super().__init__(learner, learner.settings.folds)
        self.settings = replace(learner.settings, order=order, init=learner.settings.start)
        self.by_length: dict[int, Posteriors] = {}
        lower = kept[-1] if order > 2 else None
        self.lower, self.is_last = lower, order == learner.settings.order
        runtime, size, device = self.runtime, len(learner.data.vocabulary), self.runtime.device
        self.floor = torch.full((size,), 1 / (size - 2), dtype=runtime.dtype, device=device)
        self.floor[[BOS, EOS]] = 0
        self.untuned = default_weights(order + 1).flatten().to(device)
        grammar = self.settings.grammar
        text, longest = (learner.data, learner.train), learner.longest_link()
        folds = [training_batches(*text, own, grammar, device, longest) for own in self.rows]
        self.links = None  # above order 2, the start is the order below
        if lower is None or self.settings.supervised or self.settings.start_weight:
            self.links = learner.start(kept, torch.cat(self.rows).sort().values)
        if lower is not None:
            self.table = Parameters.from_tensors(lower).table
            self.untuned[:-WEIGHTS_A_DEPTH] = lower["weights"]
            folds = [
                indexed(partial(self._mark_unpruned, k), own, runtime)
                for k, own in enumerate(folds)
            ]
        else:
            self.table = bare_table(size, device)
        self.full_depth = 1 if self.settings.min_pair_count else 2
        start = partial(self.first_posteriors, 0)
        least = 0 if lower else self.settings.min_pair_count
        fill_table(self.table, order, list(chain(*folds)), self.factors_of, start, least, runtime)
        dev = make_batches(learner.dev, runtime.ranks.share(len(learner.dev)), grammar, device)
        self._index(folds, dev)

    def look_up(self, batch: IndexedBatch) -> IndexedBatch:
        return self.factors_of(batch).look_up(self.table, replace(batch, unpruned=()))

    def factors_of(self, batch: IndexedBatch) -> Factors:
        grammar = self.settings.grammar(batch.length)
        if batch.longest_link and batch.longest_link < batch.length - 1:
            grammar = replace(grammar, longest_link=batch.longest_link)
        return ngram_factors(grammar, self.runtime.device)

    def first_posteriors(self, fold: int, batch: IndexedBatch) -> Posteriors:
        if self.lower is None or self.settings.supervised:
            alike = isinstance(self.links, ByPosition) and batch.given is NONE
            return self._by_length(batch) if alike else self._start(batch)
        gathered = fold_estimate(self.lower, fold).at(batch.events, batch.contexts)
        return self.posteriors(batch, gathered, self.lower["weights"])

    def chart_input(self, batch: IndexedBatch, gathered: Estimate, weights: Tensor) -> Tensor:
        return ngram_log_probs(self.factors_of(batch), gathered, self.floor, batch.tokens)

    def posteriors(self, batch: IndexedBatch, gathered: Estimate, weights: Tensor) -> Posteriors:
        scores = self.chart_input(batch, gathered, weights)
        if self.settings.supervised:  # the counts stay those of the given trees
            found = self._start(batch)
        elif weight := self.settings.start_weight:
            found = self._posteriors(batch, scores + weight * self._link_scores(batch))
        else:
            return self._posteriors(batch, scores)
        log_probs = log_totals(self.factors_of(batch).plan, scores, batch.lengths)
        return replace(found, log_probs=log_probs)

    def _m_step(self, sums: Sequence[Statistics], weights: Tensor) -> Step:
        step = super()._m_step(sums, weights)
        # The next order starts from the folds' estimates.
        return step if self.is_last else replace(step, result=step.state | step.result)

    def _posteriors(self, batch: IndexedBatch, scores: Tensor) -> Posteriors:
        factors = self.factors_of(batch)
        log_probs, used = expected_counts(factors, scores, batch)
        sides, is_word = factors.sides, factors.dependent > 0
        decisions = total_by(2 * factors.top.context + is_word, used, 2 * len(sides))
        decisions = decisions.view(len(sides), 2, -1)
        decisions *= ((sides != ROOT) & ~forbidden(sides, self.settings.direction))[:, None, None]
        return Posteriors(log_probs, used * is_word[:, None], decisions)

    def _start(self, batch: IndexedBatch) -> Posteriors:
        return self._posteriors(batch, self._link_scores(batch))

    def _link_scores(self, batch: IndexedBatch) -> Tensor:
        assert self.links
        return self.links.scores(self.factors_of(batch), batch).to(self.runtime.dtype)

    def _by_length(self, batch: IndexedBatch) -> Posteriors:
        """A start that reads only the lengths, worked out once for each of them."""

        def start(lengths: Tensor) -> Posteriors:
            alike = IndexedBatch(batch.length, lengths, lengths, longest_link=batch.longest_link)
            return self._start(alike)

        if batch.length > KEPT_STARTS and not batch.longest_link:
            lengths, places = batch.lengths.unique(return_inverse=True)
            found = start(lengths)
        else:
            if batch.length not in self.by_length:
                lengths = torch.arange(1, batch.length + 1, device=self.runtime.device)
                self.by_length[batch.length] = start(lengths)
            found, places = self.by_length[batch.length], batch.lengths - 1
        columns = (t.gather(-1, places.expand(*t.shape[:-1], -1)) for t in vars(found).values())
        return Posteriors(*columns)

    def _mark_unpruned(self, fold: int, batch: IndexedBatch) -> IndexedBatch:
        """Marks as likely the N-grams whose posterior under the order below reaches `prune`."""
        factors, table = self.factors_of(batch), self.table
        batch, top = factors.look_up(table, batch), factors.top
        found = self.first_posteriors(fold, batch)
        contexts, events = factors.used(self.settings.order, batch.lengths)
        # What the order below has pruned stays pruned.
        contexts &= take(batch.contexts[-1] < len(table.contexts[-1]), top.shorter_context)
        events &= take(batch.events[-1] < len(table.events[-1]), top.shorter_event)
        contexts &= found.decisions.sum(1) >= self.settings.prune
        events &= found.words >= self.settings.prune
        return replace(batch, unpruned=(contexts, events))


FAMILY = Family(DepngramKnSettings, DepngramKnModel, DepngramKnLearner)
