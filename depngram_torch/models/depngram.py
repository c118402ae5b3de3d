"""Ding & Yamamoto's dependency N-gram model, as published.

EM (`em/steps.py`) trains each order alone. Held-out text is scored as in their section 5.2.2,
by p_N' = λ_N p_N + (1-λ_N) p_(N-1)'. At the bottom a word has λ_uni times its unigram
probability, and a stop has 1 - λ_uni.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from depngram_torch.chart.planned.executor import log_totals
from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.counts.interpolated import Estimate, Interpolation, Parameters
from depngram_torch.counts.kneser_ney import unigram_distribution
from depngram_torch.counts.sharded import ShardedTable
from depngram_torch.counts.table import CountTable
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.excerpt import Excerpt
from depngram_torch.em.factors import ngram_log_probs
from depngram_torch.em.given import training_batches
from depngram_torch.em.memory import sharded_memory
from depngram_torch.em.model import StoppingModel
from depngram_torch.em.ngram_index import index_shard
from depngram_torch.em.starts import Init, StartedLearner, StartSettings
from depngram_torch.em.steps import Em
from depngram_torch.em.tuning import tune
from depngram_torch.models.dmv import DmvStart
from depngram_torch.models.registry import Family
from depngram_torch.protocol.learner import (
    Budget,
    MemoryEstimate,
    ShardedLearner,
    Stage,
    StateDict,
    Step,
)
from depngram_torch.runtime.slices import even_slice
from depngram_torch.text.sentence import Sentence

UNTUNED_UNIGRAM, UNTUNED_BIGRAM, UNTUNED_HIGHER = 0.8, 0.8, 0.3
DEV_PASSES = 12  # in each iteration, starting from the last one's weights
FLAT_SLOPE = {torch.float32: 2e-4, torch.float64: 1e-5}  # below it, a search sees only rounding
SHARDED = ("probs", "seen", "table.contexts.", "table.events.", "words.")  # how their names start


@dataclass(frozen=True)
class DepngramSettings(StartSettings):
    init: Literal["paper", Init] = "paper"

    @property
    def start(self) -> Init | None:
        return None if self.init == "paper" else self.init

    def named_weights(self, weights: Tensor) -> dict[str, float]:
        return {
            f"lambda_{k}" if k > 1 else "lambda_uni": w for k, w in enumerate(weights.tolist(), 1)
        }


class DepngramModel(StoppingModel[DepngramSettings]):
    kind = "depngram"


class _ExcerptModel(DepngramModel):
    parameter_count: int  # of the whole model

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"parameters": self.parameter_count}


class DepngramLearner(StartedLearner[DepngramSettings], ShardedLearner[DepngramSettings]):
    dmv_start = DmvStart

    def order_budgets(self) -> list[Budget]:
        orders = range(2, self.settings.order + 1)
        return [Budget(f"order{order}", 10 if order == 2 else 3, fewest=0) for order in orders]

    def order_memory(self) -> MemoryEstimate:
        return sharded_memory(self)

    def order_stage(self, order: int, kept: Sequence[StateDict]) -> Stage:
        lower = Parameters.from_tensors(kept[-1]) if order > 2 else self._unigrams()
        return _OrderStage(self, lower, kept)

    def model(self, kept: Sequence[StateDict]) -> DepngramModel:
        return DepngramModel.trained(self, kept[-1])

    def is_complete(self, result: StateDict) -> bool:
        return "probs" not in result

    def is_sharded(self, name: str) -> bool:
        return name.startswith(SHARDED)

    def excerpt(self, kept: Sequence[StateDict], sentences: list[Sentence]) -> DepngramModel:
        own, ranks = Parameters.from_tensors(kept[-1]), self.runtime.ranks
        text = self.data.vocabulary.encode_sentences(sentences), torch.arange(len(sentences))
        part = Excerpt(ShardedTable(own.table, ranks), *text, self.settings.grammar, self.runtime)
        estimate = replace(own.estimate, words=part.values(own.estimate.words, absent=1))
        model = _ExcerptModel.trained(
            self, replace(own, table=part.table, estimate=estimate).tensors()
        )
        model.parameter_count = sum(ranks.gather_numbers(own.count()))
        return model

    def _unigrams(self) -> Parameters:
        """The bottom: depth 1 has the root and the two sides, and a stop for each side.

        `</L>` and `</R>` both have the id of `</s>`; the side tells them apart.
        """
        device, dtype, size = self.runtime.device, self.runtime.dtype, len(self.data.vocabulary)
        counts = self.runtime.ranks.sum_(self.own_text.ids.bincount(minlength=size))
        floor = unigram_distribution(counts, excluded=(BOS, EOS)).to(device, dtype)
        table, sides = CountTable.empty(2 * size, device), torch.arange(3, device=device)
        table.contexts.append(sides)
        table.events.append(sides[1:] * table.base + EOS)
        raw = Interpolation(
            own=[floor.new_tensor([0]), floor.new_tensor([1, 1, 0])],
            backoff=[floor.new_tensor([0, 0]), floor.new_tensor([0, 1, 1, 0])],
        )
        weights = torch.tensor([UNTUNED_UNIGRAM], dtype=torch.float64, device=device)
        tensors = Parameters(table, _interpolate(raw, weights.to(dtype)), floor, weights).tensors()
        for name in filter(self.is_sharded, tensors):
            tensors[name] = even_slice(tensors[name], self.runtime.ranks)
        return Parameters.from_tensors(tensors)


def _lambdas(weights: Tensor) -> list[Tensor]:
    """Each depth's λ. Depth 0 is empty, so its 1 does nothing; depth 1 has the stops."""
    return [torch.ones_like(weights[0]), 1 - weights[0], *weights[1:]]


def _interpolate(raw: Interpolation, weights: Tensor) -> Estimate:
    """`raw.own` holds relative frequencies; `raw.backoff` is 1 for a seen history, else 0."""
    lambdas = _lambdas(weights)
    words = Interpolation(
        [own * share for own, share in zip(raw.own, lambdas, strict=True)],
        [1 - seen * share for seen, share in zip(raw.backoff, lambdas, strict=True)],
    )
    return Estimate(words, Interpolation([], []))


def _undo_interpolation(words: Interpolation, weights: Tensor) -> Interpolation:
    """The inverse of `_interpolate`."""
    return Interpolation(
        [own / share for own, share in zip(words.own, _lambdas(weights), strict=True)],
        [(backoff < 1).to(backoff.dtype) for backoff in words.backoff],
    )


class _OrderStage(Stage):
    """EM at one order, with all the λs tuned again after each M-step."""

    def __init__(
        self, learner: DepngramLearner, lower: Parameters, kept: Sequence[StateDict]
    ) -> None:
        self.runtime = runtime = learner.runtime
        self.lower, self.order = lower, len(lower.weights) + 1
        self.settings = replace(learner.settings, order=self.order)
        self.train_words, self.dev_words = learner.data.train.word_count, learner.dev.words
        grammar, ranks = self.settings.grammar, runtime.ranks
        rows, table = ranks.share(len(learner.lengths)), ShardedTable(lower.table, ranks)
        text = learner.data, learner.own_text, rows
        scale = 2 if self.order == 2 else 1  # its steps are so short that their fixed costs tell
        batches = training_batches(*text, grammar, runtime.device, cpu_scale=scale)
        self.em = Em(*index_shard(table, batches, grammar, runtime), runtime)
        self.links = partial(learner.start, kept, rows)
        dev_rows = ranks.share_by(learner.dev.lengths)  # its few batches stay whole
        self.dev = Excerpt(table, learner.dev, dev_rows, grammar, runtime)
        self.dev_batches = self.dev.indexed_batches()
        on_dev = self.dev.values(lower.estimate.words, absent=1)
        self.lower_on_dev = _undo_interpolation(on_dev, lower.weights.to(runtime.dtype))

    def start(self) -> StateDict:
        untuned = UNTUNED_BIGRAM if self.order == 2 else UNTUNED_HIGHER
        weights = torch.cat([self.lower.weights, self.lower.weights.new_tensor([untuned])])
        probs, seen = self.em.m_step(self.em.start_counts(self.links()))
        return {"probs": probs, "seen": seen, "weights": weights}

    def step(self, state: StateDict, iteration: int) -> Step:
        log_likelihood, counts = self.em.e_step(state.pop("probs"))
        step = self._tune_weights(*self.em.m_step(counts), state["weights"])
        return replace(step, train=math.exp(-float(log_likelihood) / self.train_words))

    def at_start(self, state: StateDict) -> Step:
        return self._tune_weights(state["probs"], state["seen"], state["weights"])

    def complete(self, result: StateDict) -> StateDict:
        """The smoothed model, with its table."""
        lower, weights, dtype = self.lower, result["weights"], self.runtime.dtype
        raw = _undo_interpolation(lower.estimate.words, lower.weights.to(dtype))
        raw = Interpolation([*raw.own, result["probs"]], [*raw.backoff, result["seen"]])
        estimate = _interpolate(raw, weights.to(dtype))
        return Parameters(lower.table, estimate, lower.floor, weights).tensors()

    def _tune_weights(self, probs: Tensor, seen: Tensor, weights: Tensor) -> Step:
        """These probabilities, with the λs tuned on dev."""
        lower, dev = self.lower_on_dev, None
        top = self.dev.values(Interpolation([probs], [seen]), absent=0, depth=self.order)
        raw = Interpolation(lower.own + top.own, lower.backoff + top.backoff)

        def dev_log_probs(batch: IndexedBatch, trial: Tensor) -> Tensor:
            factors = self.dev.factors(batch)
            gathered = _interpolate(raw.at(batch.events, batch.contexts), trial)
            log_probs = ngram_log_probs(factors, gathered, self.lower.floor, batch.tokens)
            return log_totals(factors.plan, log_probs, batch.lengths)

        if self.dev_words:
            limits = DEV_PASSES, FLAT_SLOPE[self.runtime.dtype]
            weights, dev = tune(
                dev_log_probs, self.dev_batches, weights, self.dev_words, self.runtime, *limits
            )
        state = {"probs": probs, "seen": seen, "weights": weights}
        return Step(state, state, dev=dev, scalars=self.settings.named_weights(weights))


FAMILY = Family(DepngramSettings, DepngramModel, DepngramLearner)
