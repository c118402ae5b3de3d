"""Interpolated modified Kneser-Ney (Chen & Goodman 1998), with KenLM's conventions."""

import logging
from collections.abc import Sequence

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS, SPECIALS
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.ngrams import NgramCounts, count_ngrams
from depngram_torch.errors import UserError
from depngram_torch.runtime.indexing import take, total_by
from depngram_torch.settings import spell

Discounts = tuple[float, float, float]  # taken off counts of 1, of 2, and of 3 or more
FALLBACK: Discounts = (0.5, 1.0, 1.5)


def modified_discounts(counts: Tensor) -> Discounts | None:
    """D_k = k - (k+1) Y n_(k+1) / n_k with Y = n1 / (n1 + 2 n2); None if that fails."""
    n = torch.bincount(counts.long().clamp(max=5), minlength=6).tolist()
    if not all(n[1:4]):
        return None
    y = n[1] / (n[1] + 2 * n[2])
    one, two, more = (k - (k + 1) * y * n[k + 1] / n[k] for k in (1, 2, 3))
    return (one, two, more) if min(one, two, more) > 0 else None


def discounted(counts: Tensor, discounts: Discounts | None = None) -> Tensor:
    """Whole `counts` less their discounts, in float64. By default these are estimated."""
    discounts = discounts or modified_discounts(counts) or FALLBACK
    by_count = torch.tensor([0.0, *discounts], dtype=torch.float64, device=counts.device)
    return counts - take(by_count, counts.long().clamp(max=3))


def unigram_distribution(
    counts: Tensor, excluded: Sequence[int] = (BOS,), discounts: Discounts | None = None
) -> Tensor:
    """[vocabulary] in float64: discounted counts, and the freed mass spread evenly.

    The `excluded` ids get nothing, and their counts are ignored.
    """
    allowed = torch.ones_like(counts, dtype=torch.bool)
    allowed[list(excluded)] = False
    counts = counts * allowed
    kept = discounted(counts, discounts) / counts.sum().clamp(min=1)
    return kept + allowed * ((1 - kept.sum()).clamp(min=0) / allowed.sum())


def estimate(
    corpus: Corpus,
    vocabulary_size: int,
    order: int,
    device: torch.device,
    dtype: torch.dtype = torch.float32,
    warn: bool = True,
) -> BackoffModel:
    """The Kneser-Ney model of a corpus. Words with no count share the uniform floor."""
    ngrams = count_ngrams(corpus, vocabulary_size, order, device)
    _adjust_counts(ngrams)
    return _interpolate(ngrams, _discounts(ngrams, warn), dtype)


def check_thresholds(prune: Sequence[int], order: int) -> None:
    """Refuse a `model.prune` that `lmplz --prune` would."""
    key = f"model.prune={spell(prune)}"
    if len(prune) > order:
        raise UserError(f"{key} is too long; give at most model.order={order} counts.")
    if list(prune) != sorted(prune) or min(prune, default=0) < 0:
        raise UserError(
            f"{key} is not allowed; give counts of 0 or more that never fall from one order "
            "to the next, such as [0,1]."
        )


def thresholds_by_order(prune: Sequence[int], order: int) -> list[int]:
    """A threshold for each order from 1: the last of `prune` holds for the rest."""
    return [*prune, *[prune[-1]] * order][:order]


def estimate_pruned(
    corpus: Corpus,
    vocabulary_size: int,
    thresholds: Sequence[int],
    device: torch.device,
    dtype: torch.dtype = torch.float32,
    warn: bool = True,
) -> tuple[BackoffModel, Tensor]:
    """Kneser-Ney without the N-grams seen at most `thresholds[N - 1]` times, as `lmplz --prune`.

    The discounts and each context's total are those of the whole model; a pruned N-gram's count
    goes to the order below. Also returns the ids of the words that are left, which the model
    numbers anew.
    """
    ngrams = count_ngrams(corpus, vocabulary_size, len(thresholds), device)
    # A threshold of 0 keeps even the words of a fixed list that the text lacks.
    left = [c > (most or -1) for c, most in zip(ngrams.counts, thresholds, strict=True)]
    left[0][: len(SPECIALS)] = True
    _adjust_counts(ngrams)
    model = _interpolate(ngrams, _discounts(ngrams, warn), dtype, left)
    return model.keep_events(left), left[0].nonzero().flatten()


def estimate_unsmoothed(
    corpus: Corpus,
    vocabulary_size: int,
    order: int,
    device: torch.device,
    dtype: torch.dtype = torch.float32,
) -> BackoffModel:
    """Relative frequencies after the longest context that was seen; other words get zero."""
    ngrams = count_ngrams(corpus, vocabulary_size, order, device)
    return _interpolate(ngrams, [(0.0, 0.0, 0.0)] * order, dtype)


def _discounts(ngrams: NgramCounts, warn: bool) -> list[Discounts]:
    found = [modified_discounts(counts) for counts in ngrams.counts]
    failed = [str(d + 1) for d, counts in enumerate(ngrams.counts) if len(counts) and not found[d]]
    if failed and warn:
        logging.getLogger(__name__).warning(
            "The Kneser-Ney discounts of order %s cannot be estimated from this text, which is "
            "small or has few rare N-grams; using 0.5, 1 and 1.5.",
            ", ".join(failed),
        )
    return [discounts or FALLBACK for discounts in found]


def _adjust_counts(ngrams: NgramCounts) -> None:
    """Below the top order, count distinct left neighbours; after `<s>` there are none."""
    for depth, shorter in enumerate(ngrams.shorter[1:]):
        raw = ngrams.counts[depth]
        neighbours = torch.bincount(shorter, minlength=len(raw))
        ngrams.counts[depth] = torch.where(neighbours > 0, neighbours, raw)


def _interpolate(
    ngrams: NgramCounts, discounts: list[Discounts], dtype: torch.dtype, left: Sequence[Tensor] = ()
) -> BackoffModel:
    """p(w | h) = (c(h, w) - D) / c(h) + b(h) p(w | h shortened), where b(h) = Σ D / c(h).

    `left` marks the events that pruning leaves. The others are discounted by their whole count.
    """
    table = ngrams.table
    probs = unigram_distribution(ngrams.counts[0], discounts=discounts[0])
    if left:
        probs = discounted(ngrams.counts[0], discounts[0]) * left[0] / ngrams.counts[0].sum()
        probs += left[0] * (1 - probs.sum()) / (left[0].sum() - 1)
        probs[BOS] = 0
    if not any(discounts[0]):
        probs *= ngrams.counts[0] > 0  # rounding must not leave unseen words a trace of mass
    model = BackoffModel(table, [probs.log().to(dtype)], [probs.new_zeros(1, dtype=dtype)])
    for depth in range(1, table.depth + 1):
        contexts, size = table.event_contexts(depth), len(table.contexts[depth])
        counts = ngrams.counts[depth]
        kept = discounted(counts, discounts[depth])
        if left:
            kept *= left[depth]
        totals = total_by(contexts, counts, size)
        freed = total_by(contexts, counts - kept, size)
        kept.addcmul_(take(freed, contexts), take(probs, ngrams.shorter[depth]))
        probs = kept.div_(take(totals, contexts))
        model.event_log_probs.append(probs.log().clamp_(max=0).to(dtype))
        model.log_backoffs.append(freed.div_(totals).log_().to(dtype))
    return model
