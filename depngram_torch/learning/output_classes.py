"""The softmax's classes: equally large groups of words that stand in like contexts.

The network can tell that a place or a number comes next, but not that a word of a certain
frequency does.
"""

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.learning.k_means import equal_clusters
from depngram_torch.learning.softmax import class_sizes
from depngram_torch.learning.word_vectors import pmi_vectors
from depngram_torch.runtime.indexing import take


def rows_by_class(corpus: Corpus, rows: Tensor) -> Tensor:
    """[vocabulary]: `rows`, which go by frequency, renumbered class by class for the softmax."""
    size = int(rows.max()) + 1
    common, members = class_sizes(size)
    if size <= common + members:
        return rows
    vectors = pmi_vectors(Corpus(take(rows, corpus.ids), corpus.lengths), size)
    classes = equal_clusters(torch.arange(common, size), vectors, members)
    return take(torch.cat([torch.arange(common), *classes]).argsort(), rows)
