"""Loads a mixture's members, and finds its weights."""

import logging
from collections.abc import Sequence

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import PackedSentences
from depngram_torch.corpus.diagnostics import warn_about_unknown_words
from depngram_torch.models.mixture.members import load_members, union_of
from depngram_torch.models.mixture.model import MixtureModel
from depngram_torch.models.mixture.settings import MixtureSettings
from depngram_torch.protocol.learner import Learner, StateDict

logger = logging.getLogger(__name__)

EM_ITERATIONS, EM_TOLERANCE = 2000, 1e-7


class MixtureLearner(Learner[MixtureSettings]):
    """The members are trained already, and tuning takes a moment, so it has no stages."""

    def model(self, kept: Sequence[StateDict]) -> MixtureModel:
        settings, data = self.settings, self.data
        if data.train:
            logger.warning(
                "A mixture learns no words from data.train. To add that text, train a model on "
                "it, and name the run in model.members."
            )
        models = load_members(
            settings.members, data.preprocessing, self.runtime.device, data.encoding
        )
        union, unigrams = union_of(models)
        weights = torch.tensor(settings.weights or [1] * len(models), dtype=torch.float64)
        weights /= weights.sum()
        mixture = MixtureModel(settings, union, data.preprocessing, models, unigrams, weights)
        if settings.weights is None and data.dev:
            warn_about_unknown_words(PackedSentences.from_sentences(data.dev), union, "the dev set")
            log_probs = mixture.member_log_probs(data.dev)
            mixture.weights = likeliest_weights(log_probs)
            # A member's own figure is over fewer words, and would make the mixture look worse.
            alone = (-log_probs.sum(0) / (len(log_probs) - len(data.dev))).exp().tolist()
            figures = (f"{path} {p:.1f}" for path, p in zip(settings.members, alone, strict=True))
            logger.info(f"Dev perplexity alone, over all members' words: {', '.join(figures)}")
        elif settings.weights is None and len(models) > 1:
            logger.warning(
                "With no dev set, the members get equal weights; add data.dev=FILE to tune them, "
                "or give model.weights."
            )
        shares = zip(settings.members, mixture.weights.tolist(), strict=True)
        logger.info(f"Weights: {', '.join(f'{path} {weight:.3f}' for path, weight in shares)}")
        return mixture


def likeliest_weights(log_probs: Tensor) -> Tensor:
    """[members]: the λ that maximises Σ_t ln Σ_m λ_m p_m(t), by EM from [tokens, members] ln p."""
    # A token that no member can give, or that one cannot score, says nothing of the weights.
    probs = log_probs[log_probs.logsumexp(1).isfinite()].softmax(1)
    weights = log_probs.new_full(log_probs.shape[1:], 1 / log_probs.shape[1])
    for _ in range(EM_ITERATIONS if len(probs) else 0):
        before, weights = weights, weights * ((1 / (probs @ weights)) @ probs) / len(probs)
        if (weights - before).abs().max() < EM_TOLERANCE:
            break
    return weights
