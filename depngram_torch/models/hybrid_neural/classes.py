"""The softmax's classes: equally large groups of words that stand in like contexts.

The network can tell that a place or a number comes next, but not that a word of a certain
frequency does.
"""

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.models.hybrid.classes import context_vectors
from depngram_torch.models.hybrid_neural.softmax import class_sizes
from depngram_torch.runtime.indexing import take

ROUNDS = 10  # of 2-means, for each split


def rows_by_class(corpus: Corpus, rows: Tensor) -> Tensor:
    """[vocabulary]: `rows`, which go by frequency, renumbered class by class for the softmax."""
    size = int(rows.max()) + 1
    common, members = class_sizes(size)
    if size <= common + members:
        return rows
    vectors = context_vectors(Corpus(take(rows, corpus.ids), corpus.lengths), size)
    classes = _bisected(torch.arange(common, size), vectors, members)
    return take(torch.cat([torch.arange(common), *classes]).argsort(), rows)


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
