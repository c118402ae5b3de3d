"""Katz back-off (Katz 1987): Good-Turing discounts, with a cut-off for rare N-grams."""

from collections.abc import Sequence

import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import BOS
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.ngrams import count_occurrences
from depngram_torch.runtime.indexing import take, total_by

RELIABLE_ABOVE = 5  # Katz's k: larger counts are not discounted
FALLBACK_DISCOUNT = 0.5  # taken off a count whose Good-Turing estimate fails
NO_MASS = 1e-10  # what rounding may leave of a probability of zero


def good_turing(counts: Tensor) -> Tensor:
    """Whole `counts` after Katz's discounts, in float64.

    r becomes (r* - r c) / (1 - c), where r* = (r+1) n_(r+1) / n_r and c = (k+1) n_(k+1) / n_1.
    """
    k = RELIABLE_ABOVE
    n = torch.bincount(counts.clamp(max=k + 2), minlength=k + 3).double()[1 : k + 2]
    r = torch.arange(1, k + 1).to(n)
    common = (k + 1) * n[k] / n[0]
    lost = r - ((r + 1) * n[1:] / n[:-1] - r * common) / (1 - common)
    lost = lost.where((lost > 0) & (lost < r) & (common < 1), FALLBACK_DISCOUNT)
    return counts - take(torch.nn.functional.pad(lost, (1, 1)), counts.clamp(max=k + 1))


def estimate(
    history: Sequence[Tensor],
    words: Tensor,
    unigram_counts: Tensor,
    cutoff: int = 1,
    dtype: torch.dtype = torch.float32,
) -> BackoffModel:
    """The Katz model of [occurrences] of `words` after `history`, the nearest word first.

    It backs off to `unigram_counts` [vocabulary]. N-grams seen under `cutoff` times are removed.
    """
    ngrams = count_occurrences(history, words, len(unigram_counts))
    table, probs = ngrams.table, [_unigram(unigram_counts)]
    backoffs = [probs[0].new_ones(1)]
    for depth, counts in enumerate(ngrams.counts[1:], 1):
        shorter = take(probs[-1], ngrams.shorter[depth])
        found = _back_off(table.event_contexts(depth), counts, counts >= cutoff, shorter)
        probs.append(found[0])
        backoffs.append(found[1])
    log_probs, log_backoffs = ([p.log().to(dtype) for p in own] for own in (probs, backoffs))
    left = [torch.ones_like(probs[0], dtype=torch.bool), *(p > 0 for p in probs[1:])]
    return BackoffModel(table, log_probs, log_backoffs).keep_events(left)


def _unigram(counts: Tensor) -> Tensor:
    """The freed mass is spread evenly, so that an unknown word is about as likely as a rare one."""
    probs = good_turing(counts)
    probs /= max(int(counts.sum()), float(probs.sum()) + FALLBACK_DISCOUNT)
    probs += (1 - probs.sum()) / (len(probs) - 1)
    probs[BOS] = 0
    return probs


def _back_off(
    contexts: Tensor, counts: Tensor, kept: Tensor, shorter: Tensor
) -> tuple[Tensor, Tensor]:
    """p [events], which is 0 where removed, and b [contexts].

    b(h) = (1 - Σ p(w | h)) / (1 - Σ p(w | h shortened)), both over the words kept after h.
    """
    size = int(contexts[-1]) + 1 if len(contexts) else 0
    discounted = good_turing(counts) * kept
    stays = total_by(contexts, discounted, size)
    totals = total_by(contexts, counts.double(), size)
    totals += stays == totals  # only large counts: one more count leaves room for new words
    unseen = 1 - total_by(contexts, shorter * kept, size)
    complete = unseen < NO_MASS  # every word was seen here, so there is none to back off to
    totals = stays.where(complete, totals)
    return discounted / take(totals, contexts), ((1 - stays / totals) / unseen).where(~complete, 1)
