"""Word classes: a mixture of multinomials over types, on their neighbours and their spelling.

A member with K classes numbers them from 0, and gives the sentence's edge the class K.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot, pad

from depngram_torch.counts.keys import number_keys
from depngram_torch.learning.k_means import draw_centres, k_means
from depngram_torch.learning.word_vectors import count_neighbours, principal_axes
from depngram_torch.models.dmv.spelling import FEATURE_WEIGHTS, SHAPES
from depngram_torch.models.dmv.type_counts import EDGE, TypeCounts
from depngram_torch.runtime.indexing import take, total_by

COMMON = 2000  # types, on which the start is fitted
CONTEXT_WORDS, CONTEXTS, DIMENSIONS = 100, 200, 50
ROUNDS, STEP = 25, 0.85  # each round goes this share of the way to the new posteriors
SPELLING_PRIOR = 20  # types


def induce(text: TypeCounts, vectors: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """[types]: each one's class, out of `size`. `vectors` are from `context_vectors`."""
    common, seen = _commonest(text.counts, COMMON), (text.counts > 0)[:, None]
    points, weights = vectors[common], text.counts[common].sqrt()
    centres = k_means(points, weights, draw_centres(points, weights, size, generator), rounds=10)
    posteriors = _softmax(20 * vectors @ centres.T) * seen  # [types, classes]
    for _ in range(ROUNDS):
        tables = spelling_counts(posteriors, text.features, text.spellings.feature_sizes())
        scores = spelling_scores(tables, text.features, own=posteriors)
        with_edge = pad(posteriors, (0, 1))
        with_edge[EDGE, size] = 1
        for side in text.sides:
            scores += _neighbour_scores(side @ with_edge, posteriors, common)
        posteriors.lerp_(_softmax(scores).mul_(seen), STEP)
    return posteriors.argmax(1).index_fill_(0, torch.tensor([EDGE]), size)


def context_vectors(text: TypeCounts) -> Tensor:
    """[types, dimensions]: the principal components of each type's neighbours, at unit length.

    A neighbour is known by itself if it is common, and else by its ending. A rare type borrows
    neighbours from the types that end as it does.
    """
    endings, ending = number_keys(text.features[1] * SHAPES + text.features[-1])
    words = _commonest(text.counts, CONTEXT_WORDS)
    kind = ending.index_copy(0, words, len(endings) + torch.arange(len(words)))
    totals = total_by(kind, text.counts, len(endings) + len(words))
    ranks = totals.argsort(descending=True, stable=True).argsort()
    column = take(ranks, kind).clamp_(max=CONTEXTS)
    column[EDGE], halves = CONTEXTS + 1, []
    for offset in (-1, 1):
        counts = count_neighbours(text.stream, column, offset, len(text))
        shared = total_by(ending, counts / text.counts.clamp(min=1).sqrt()[:, None], len(endings))
        counts += 2 * take(normalize(shared, p=1), ending)
        halves.append(normalize(counts.sqrt_()))
    vectors, common = torch.cat(halves, 1), _commonest(text.counts, COMMON)
    vectors -= vectors[common].mean(0)
    return normalize(vectors @ principal_axes(vectors[common], DIMENSIONS).flip(1))


def spelling_counts(
    posteriors: Tensor, features: Sequence[Tensor], sizes: Sequence[int]
) -> list[Tensor]:
    """For each feature, [values, classes]: the number of types that have both."""
    return [total_by(value, posteriors, size) for value, size in zip(features, sizes, strict=True)]


def spelling_scores(
    tables: Sequence[Tensor], features: Sequence[Tensor], own: Tensor | None = None
) -> Tensor:
    """[words, classes]: ln p(class) + Σ weight · ln p(feature | class).

    `own` is what the words themselves added to the counts, and is left out.
    """
    sizes = tables[0].sum(0)
    prior = (sizes + 1).log() - sum(FEATURE_WEIGHTS) * (sizes + SPELLING_PRIOR).log()
    scores = prior.repeat(len(features[0]), 1)
    for table, value, weight in zip(tables, features, FEATURE_WEIGHTS, strict=True):
        overall = table.sum(1, keepdim=True).clamp_(min=1) / sizes.sum()
        counts = take(table + SPELLING_PRIOR * overall, value)
        if own is not None:
            counts.sub_(own).clamp_(min=1e-6)
        else:  # a value never seen must not favour the small classes, which are the closed ones
            counts = counts.where(
                take(table.sum(1, keepdim=True) > 0, value), sizes + SPELLING_PRIOR
            )
        scores.add_(counts.log_(), alpha=weight)
    return scores


def class_bigrams(text: TypeCounts, classes: Tensor, size: int) -> Tensor:
    """[size + 1, size + 1]: how often a word of one class comes just before one of another."""
    right = text.sides[1]
    cells = take(classes, right.own) * (size + 1) + take(classes, right.beside)
    return total_by(cells, right.counts.double(), (size + 1) ** 2).view(size + 1, -1).float()


def guess(scores: Tensor, bigrams: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """The classes of unseen words, from their `spelling_scores` and their neighbours' classes.

    A neighbour of class K + 1 is unseen too, and says nothing.
    """
    for table, beside in ((bigrams.T, before), (bigrams, after)):
        log_probs = normalize(table[:-1] + 0.1, p=1).log()  # [class, its neighbour's]
        scores = scores + take(pad(log_probs, (0, 1)).T, beside)
    return scores.argmax(1)


def class_members(classes: Tensor, counts: Tensor, size: int) -> Tensor:
    """[types, classes]: 1 where a type that was seen has the class."""
    return (one_hot(classes, size + 1)[:, :size] * (counts > 0)[:, None]).float()


def _neighbour_scores(neighbours: Tensor, posteriors: Tensor, common: Tensor) -> Tensor:
    """[types, classes]: ln p(the type's neighbours' classes | class), on one side."""
    table = posteriors.T @ neighbours + 0.1
    scores = neighbours @ normalize(table, p=1).log_().T
    # A common word would hold any class that it is in, so score that class without it.
    share, held = posteriors[common].max(1)
    rest = (table[held] - share[:, None] * neighbours[common]).clamp_(min=0)
    rest += 2 * table.sum(0) / table.sum()
    scores[common, held] = (neighbours[common] * normalize(rest, p=1).log_()).sum(1)
    return scores


def _commonest(counts: Tensor, most: int) -> Tensor:
    return counts.argsort(descending=True, stable=True)[: min(most, int((counts > 0).sum()))]


def _softmax(scores: Tensor) -> Tensor:
    """In place, and with a floor, since denormal numbers are many times as slow."""
    scores.sub_(scores.amax(1, keepdim=True)).clamp_(min=-30).exp_()
    return scores.div_(scores.sum(1, keepdim=True))
