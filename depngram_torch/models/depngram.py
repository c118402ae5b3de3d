"""Ding & Yamamoto's dependency N-gram model, as published.

EM (`dependency/em.py`) trains each order alone. Held-out text is scored as in their section 5.2.2,
by p_N' = λ_N p_N + (1-λ_N) p_(N-1)'. At the bottom a word has λ_uni times its unigram
probability, and a stop has 1 - λ_uni.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from depngram_torch.chart.planned.executor import log_totals
from depngram_torch.counts.interpolated import Estimate, Interpolation, Parameters
from depngram_torch.counts.kneser_ney import unigram_distribution
from depngram_torch.counts.table import CountTable
from depngram_torch.models.dependency.batch import IndexedBatch
from depngram_torch.models.dependency.em import Em
from depngram_torch.models.dependency.factors import ngram_log_probs
from depngram_torch.models.dependency.given import training_batches
from depngram_torch.models.dependency.indexing import batches_of, looked_up
from depngram_torch.models.dependency.memory import (
    distinct_events,
    factor_count,
    host_bytes,
    remedies,
)
from depngram_torch.models.dependency.model import StoppingModel
from depngram_torch.models.dependency.starts import Init, StartedLearner, StartSettings
from depngram_torch.models.dependency.tuning import tune
from depngram_torch.models.registry import Family
from depngram_torch.protocol.learner import Budget, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.settings import added
from depngram_torch.text.vocabulary import BOS, EOS

UNTUNED_UNIGRAM, UNTUNED_BIGRAM, UNTUNED_HIGHER = 0.8, 0.8, 0.3
DEV_PASSES = 12  # in each iteration, starting from the last one's weights


@dataclass(frozen=True)
class DepngramSettings(StartSettings):
    init: Literal["paper", Init] = added("paper", before="paper")

    @property
    def start(self) -> Init | None:
        return None if self.init == "paper" else self.init

    def named_weights(self, weights: Tensor) -> dict[str, float]:
        return {
            f"lambda_{k}" if k > 1 else "lambda_uni": w for k, w in enumerate(weights.tolist(), 1)
        }


class DepngramModel(StoppingModel[DepngramSettings]):
    kind = "depngram"


class DepngramLearner(StartedLearner[DepngramSettings]):
    def order_budgets(self) -> list[Budget]:
        orders = range(2, self.settings.order + 1)
        return [Budget(f"order{order}", 10 if order == 2 else 3, fewest=0) for order in orders]

    def memory(self) -> MemoryEstimate:
        order, factors = self.settings.order, factor_count(self.train, self.settings.grammar)
        return MemoryEstimate(
            device=40 * distinct_events(self, factors, order),
            host=host_bytes(self, 4 * factors),
            remedies=remedies(order),
            savings=[("order", lower) for lower in range(order - 1, 1, -1)],
        )

    def order_stage(self, order: int, kept: Sequence[StateDict]) -> Stage:
        lower = Parameters.from_tensors(kept[-1]) if order > 2 else self._unigrams()
        return _OrderStage(self, lower, kept)

    def model(self, kept: Sequence[StateDict]) -> DepngramModel:
        return DepngramModel.trained(self, kept[-1])

    def _unigrams(self) -> Parameters:
        """The bottom: depth 1 has the root and the two sides, and a stop for each side.

        `</L>` and `</R>` both have the id of `</s>`; the side tells them apart.
        """
        device, dtype, size = self.runtime.device, self.runtime.dtype, len(self.data.vocabulary)
        floor = unigram_distribution(self.train.ids.bincount(minlength=size), excluded=(BOS, EOS))
        floor = floor.to(device, dtype)
        table, sides = CountTable.empty(2 * size, device), torch.arange(3, device=device)
        table.contexts.append(sides)
        table.events.append(sides[1:] * table.base + EOS)
        raw = Interpolation(
            own=[floor.new_tensor([0]), floor.new_tensor([1, 1, 0])],
            backoff=[floor.new_tensor([0, 0]), floor.new_tensor([0, 1, 1, 0])],
        )
        weights = torch.tensor([UNTUNED_UNIGRAM], dtype=torch.float64, device=device)
        return Parameters(table, _interpolated(raw, weights.to(dtype)), floor, weights)


def _lambdas(weights: Tensor) -> list[Tensor]:
    """Each depth's λ. Depth 0 is empty, so its 1 does nothing; depth 1 has the stops."""
    return [torch.ones_like(weights[0]), 1 - weights[0], *weights[1:]]


def _interpolated(raw: Interpolation, weights: Tensor) -> Estimate:
    """`raw.own` holds relative frequencies; `raw.backoff` is 1 for a seen history, else 0."""
    lambdas = _lambdas(weights)
    words = Interpolation(
        [own * share for own, share in zip(raw.own, lambdas, strict=True)],
        [1 - seen * share for seen, share in zip(raw.backoff, lambdas, strict=True)],
    )
    return Estimate(words, Interpolation([], []))


class _OrderStage(Stage):
    """EM at one order, with all the λs tuned again after each M-step."""

    def __init__(
        self, learner: DepngramLearner, lower: Parameters, kept: Sequence[StateDict]
    ) -> None:
        self.runtime, self.lower = learner.runtime, lower
        self.train_words, self.dev_words = learner.train.words, learner.dev.words
        self.settings = replace(learner.settings, order=len(lower.weights) + 1)
        grammar, rows = self.settings.grammar, self.runtime.ranks.share(len(learner.train))
        batches = training_batches(learner.data, learner.train, rows, grammar, self.runtime.device)
        self.em = Em(lower.table, batches, grammar, self.runtime)
        self.links = partial(learner.start, kept, rows)
        rows, device = self.runtime.ranks.share(len(learner.dev)), self.runtime.device
        dev = batches_of(learner.dev, rows, self.settings.grammar, device)
        self.dev = looked_up(lower.table, dev, self.em.factors, self.runtime)
        words, lambdas = lower.estimate.words, _lambdas(lower.weights.to(self.runtime.dtype))
        self.raw_lower = Interpolation(
            [own / share for own, share in zip(words.own, lambdas, strict=True)],
            [(backoff < 1).to(backoff.dtype) for backoff in words.backoff],
        )

    def start(self) -> StateDict:
        untuned = UNTUNED_BIGRAM if self.settings.order == 2 else UNTUNED_HIGHER
        weights = torch.cat([self.lower.weights, self.lower.weights.new_tensor([untuned])])
        return {"probs": self.em.m_step(self.em.start_counts(self.links()))[0], "weights": weights}

    def step(self, state: StateDict, iteration: int) -> Step:
        log_likelihood, counts = self.em.e_step(state.pop("probs"))
        probs, seen = self.em.m_step(counts)
        del counts
        step = self._tuned(probs, seen, state["weights"])
        return replace(step, train=math.exp(-float(log_likelihood) / self.train_words))

    def at_start(self, state: StateDict) -> Step:
        return self._tuned(*self.em.m_step(self.em.start_counts(self.links())), state["weights"])

    def _tuned(self, probs: Tensor, seen: Tensor, weights: Tensor) -> Step:
        """The smoothed model of these probabilities, with its λs tuned on dev."""
        dev = None
        raw = Interpolation([*self.raw_lower.own, probs], [*self.raw_lower.backoff, seen])

        def dev_log_probs(batch: IndexedBatch, trial: Tensor) -> Tensor:
            factors = self.em.factors(batch)
            gathered = _interpolated(raw.at(batch.events, batch.contexts), trial)
            log_probs = ngram_log_probs(factors, gathered, self.lower.floor, batch.tokens)
            return log_totals(factors.plan, log_probs, batch.lengths)

        if self.dev_words:
            weights, dev = tune(
                dev_log_probs, self.dev, weights, self.dev_words, self.runtime, DEV_PASSES
            )
        estimate = _interpolated(raw, weights.to(probs.dtype))
        return Step(
            state={"probs": probs, "weights": weights},
            result=Parameters(self.em.table, estimate, self.lower.floor, weights).tensors(),
            dev=dev,
            scalars=self.settings.named_weights(weights),
        )


FAMILY = Family(DepngramSettings, DepngramModel, DepngramLearner)
