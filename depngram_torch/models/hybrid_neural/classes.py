"""The softmax's classes: equally large groups of words that stand in like contexts.

The network can tell that a place or a number comes next, but not that a word of a certain
frequency does.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from depngram_torch.counts.keys import in_order, take, total_by
from depngram_torch.models.hybrid_neural.softmax import class_sizes
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.vocabulary import EOS

REACH = 2  # words on each side that count as a context
DIMENSIONS = 64
CONTEXT_SMOOTHING = 0.75  # a power of the contexts' counts, so that rare ones do not dominate
ROUNDS = 10  # of 2-means, for each split


def rows_by_class(corpus: Corpus, rows: Tensor) -> Tensor:
    """[vocabulary]: `rows`, which go by frequency, renumbered class by class for the softmax."""
    size = int(rows.max()) + 1
    common, members = class_sizes(size)
    if size <= common + members:
        return rows
    vectors = _context_vectors(Corpus(take(rows, corpus.ids), corpus.lengths), size)
    classes = _bisected(torch.arange(common, size), vectors, members)
    return take(torch.cat([torch.arange(common), *classes]).argsort(), rows)


def _context_vectors(corpus: Corpus, size: int) -> Tensor:
    """[size, dimensions], at unit length: the truncated SVD of the words' positive PMI."""
    sentences = torch.repeat_interleave(corpus.lengths)
    places = torch.arange(len(sentences)) + REACH * (sentences + 1)
    text = torch.full((len(places) + REACH * (len(corpus) + 1),), EOS)
    text[places] = corpus.ids
    blocks = [
        _positive_pmi(corpus.ids, take(text, places + offset), size) / abs(offset)
        for offset in range(-REACH, REACH + 1)
        if offset
    ]
    axes, strengths, _ = torch.svd_lowrank(torch.cat(blocks, 1), min(DIMENSIONS, size), niter=3)
    return normalize(axes * strengths.sqrt())


def _positive_pmi(words: Tensor, contexts: Tensor, size: int) -> Tensor:
    """[size, size], sparse: max(0, PMI(word, context)) · ln(1 + count), with unit rows."""
    keys, counts = in_order(words * size + contexts).unique_consecutive(return_counts=True)
    word, context, counts = keys // size, keys % size, counts.float()
    overall = normalize(total_by(context, counts, size) ** CONTEXT_SMOOTHING, p=1, dim=0)
    ratios = counts / take(total_by(word, counts, size), word) / take(overall, context)
    values = ratios.log().clamp(min=0) * counts.log1p()
    values /= take(total_by(word, values.square(), size).sqrt().clamp(min=1e-6), word)
    return torch.sparse_coo_tensor(
        torch.stack([word, context]), values, (size, size), check_invariants=False
    )


def _bisected(words: Tensor, vectors: Tensor, members: int) -> list[Tensor]:
    """Classes of `members` words each, but for the last, by splitting in two with 2-means."""
    if len(words) <= members:
        return [words]
    first = -(-len(words) // members) // 2 * members
    points = vectors[words] - vectors[words].mean(0)
    direction = torch.linalg.eigh(points.T @ points).eigenvectors[:, -1]
    for _ in range(ROUNDS):
        order = (points @ direction).argsort(descending=True, stable=True)
        direction = points[order[:first]].mean(0) - points[order[first:]].mean(0)
    halves = words[order[:first]], words[order[first:]]
    return [found for half in halves for found in _bisected(half, vectors, members)]
