"""How far a sweep's job is behind the best on dev, with a paired bootstrap interval."""

import math
from typing import Any, NamedTuple

import numpy as np

from depngram_torch.protocol.ngrams import SkippingZeros
from depngram_torch.training.loop import Outcome
from depngram_torch.training.metrics import tokens_checksum

RESAMPLES = 2000
FEWEST_SENTENCES = 10  # with fewer, the bootstrap's interval is far too narrow

DevScores = dict[str, Any]  # the sentences' `checksum`, and each one's `words` and `log_probs`


class Gap(NamedTuple):
    """A job's dev figure minus the best job's, and the ends of its 95% interval."""

    gap: float
    low: float
    high: float


def score_dev(outcome: Outcome) -> DevScores | None:
    """None if the job's figure on dev is not a sum over sentences that are enough to resample."""
    model = outcome.model
    sentences = list(filter(model.takes, outcome.dev))
    if len(sentences) < FEWEST_SENTENCES or (isinstance(model, SkippingZeros) and model.has_zeros):
        return None
    log_probs = model.log_probs(sentences)
    if not log_probs.isfinite().all():
        return None
    return {
        "checksum": tokens_checksum(sentences),
        "words": list(map(len, sentences)),
        "log_probs": log_probs.tolist(),
    }


def estimate_gap(job: DevScores | None, best: DevScores | None, measure: str) -> Gap | None:
    """In `measure`, perplexity or entropy. Each resample takes the same sentences for both jobs."""
    if not job or not best or job["checksum"] != best["checksum"]:
        return None
    columns = np.array([job["log_probs"], best["log_probs"], best["words"]])
    count, generator = columns.shape[1], np.random.default_rng(0)
    draws = (generator.integers(count, size=count) for _ in range(RESAMPLES))
    totals = np.array([columns.sum(1), *(columns.take(rows, 1).sum(1) for rows in draws)])
    nats = -totals[:, :2] / totals[:, 2:]
    figures = np.exp(nats) if measure == "perplexity" else nats / math.log(2)
    gaps = figures[:, 0] - figures[:, 1]
    return Gap(float(gaps[0]), *np.quantile(gaps[1:], [0.025, 0.975]).tolist())
