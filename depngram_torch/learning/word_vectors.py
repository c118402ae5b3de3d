"""Word vectors from counts of each word's neighbours.

`pmi_vectors` suits a large text, since its counts are sparse. In a small one most words are rare,
so `dmv` and `parser` take `count_neighbours`, smooth them by spelling, and keep `principal_axes`.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import EOS
from depngram_torch.counts.keys import sort_keys
from depngram_torch.runtime.indexing import take, total_by

WINDOW = 2  # words on each side that count as a context
DIMENSIONS = 64
CONTEXT_SMOOTHING = 0.75  # a power of the contexts' counts, so that rare ones do not dominate


def pmi_vectors(corpus: Corpus, size: int) -> Tensor:
    """[size, dimensions], at unit length: the truncated SVD of the words' positive PMI."""
    sentences = torch.repeat_interleave(corpus.lengths)
    places = torch.arange(len(sentences)) + WINDOW * (sentences + 1)
    text = torch.full((len(places) + WINDOW * (len(corpus) + 1),), EOS)
    text[places] = corpus.ids
    blocks = [
        _positive_pmi(corpus.ids, take(text, places + offset), size) / abs(offset)
        for offset in range(-WINDOW, WINDOW + 1)
        if offset
    ]
    axes, strengths, _ = torch.svd_lowrank(torch.cat(blocks, 1), min(DIMENSIONS, size), niter=3)
    return normalize(axes * strengths.sqrt())


def _positive_pmi(words: Tensor, contexts: Tensor, size: int) -> Tensor:
    """[size, size], sparse: max(0, PMI(word, context)) · ln(1 + count), with unit rows."""
    keys, counts = sort_keys(words * size + contexts).unique_consecutive(return_counts=True)
    word, context, counts = keys // size, keys % size, counts.float()
    overall = normalize(total_by(context, counts, size) ** CONTEXT_SMOOTHING, p=1, dim=0)
    ratios = counts / take(total_by(word, counts, size), word) / take(overall, context)
    values = ratios.log().clamp(min=0) * counts.log1p()
    values /= take(total_by(word, values.square(), size).sqrt().clamp(min=1e-6), word)
    return torch.sparse_coo_tensor(
        torch.stack([word, context]), values, (size, size), check_invariants=False
    )


def count_neighbours(text: Tensor, kinds: Tensor, offset: int, size: int) -> Tensor:
    """[size, kinds]: how often each of the first `size` words has each kind `offset` to its right.

    `text` is a stream of word ids, and `kinds` has a small number for each id.
    """
    first, second, width = text[: -abs(offset)], text[abs(offset) :], int(kinds.max()) + 1
    words, neighbours = (first, second) if offset > 0 else (second, first)
    cells = take(kinds, neighbours).add_(words.clamp(max=size), alpha=width)
    return cells.bincount(minlength=(size + 1) * width).view(-1, width)[:size].float()


def principal_axes(points: Tensor, count: int) -> Tensor:
    """[dimensions, at most `count`] for centred `points`, the axis of most variance first."""
    return torch.linalg.eigh((points.T @ points).double()).eigenvectors.flip(1)[:, :count].float()
