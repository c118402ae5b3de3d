"""Word classes: groups of words that stand in like contexts.

Both hybrids pool rare words by their endings, and give each word a vector from its neighbours.
`hybrid` clusters the vectors, and then improves the clusters by `exchange`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS, EOS, SPECIALS, UNK
from depngram_torch.counts.keys import in_order
from depngram_torch.models.hybrid.exchange import Bigrams, exchange
from depngram_torch.models.hybrid.rare_words import shared_rows
from depngram_torch.runtime.indexing import take, total_by

REACH = 2  # words on each side that count as a context
DIMENSIONS = 64
CONTEXT_SMOOTHING = 0.75  # a power of the contexts' counts, so that rare ones do not dominate
ROUNDS = 6  # of k-means
AT_ONCE = 4096  # words that are compared with the centres


@dataclass(frozen=True)
class WordClasses:
    """A class for each word. `<unk>` is in class 0, and `<s>` and `</s>` are classes 1 and 2."""

    of_word: Tensor  # [vocabulary]
    shares: Tensor  # [vocabulary]: p(word | its class)
    floor: Tensor  # [classes]: the uniform distribution over all but `<s>`

    @classmethod
    def of(cls, of_word: Tensor, log_unigrams: Tensor) -> "WordClasses":
        """Words share their class as they share the lowest order of a Kneser-Ney model.

        So `<unk>` is about as likely as one rare word, as it is there.
        """
        size, unigrams = int(of_word.max()) + 1, log_unigrams.double().exp()
        totals = total_by(of_word, unigrams, size).clamp_(min=torch.finfo(torch.float64).tiny)
        floor = log_unigrams.new_full((size,), 1 / (size - 1))
        floor[BOS] = 0
        return cls(of_word, (unigrams / take(totals, of_word)).to(floor.dtype), floor)

    def to(self, device: torch.device) -> "WordClasses":
        return WordClasses(*(tensor.to(device) for tensor in vars(self).values()))


def word_counts(corpus: Corpus, vocabulary_size: int) -> Tensor:
    """[vocabulary], with a `</s>` for each sentence."""
    counts = corpus.ids.bincount(minlength=vocabulary_size)
    counts[EOS] = len(corpus)
    return counts


def induce(corpus: Corpus, words: Sequence[str], sizes: Sequence[int]) -> list[Tensor]:
    """For each of `sizes`, `WordClasses.of_word` with at most so many classes of words.

    A rare word has too few neighbours to be placed alone, so it goes with those that end alike.
    """
    counts = word_counts(corpus, len(words))
    rows, _ = shared_rows(words, counts)
    text, size = Corpus(take(rows, corpus.ids), corpus.lengths), int(rows.max()) + 1
    free = torch.cat([torch.tensor([UNK]), torch.arange(len(SPECIALS), size)])
    vectors, weights = context_vectors(text, size), total_by(rows, counts, size).float().sqrt()
    bigrams, found = Bigrams.of(text, size), []
    for count in (min(count, len(free)) for count in sizes):
        start = len(SPECIALS) + _k_means(vectors[free], weights[free], count)
        classes = torch.arange(size).index_copy_(0, free, start)
        classes = exchange(bigrams, classes, len(SPECIALS) + count)
        classes[classes == classes[UNK]] = UNK
        found.append(take(classes.unique(return_inverse=True)[1], rows))
    return found


def context_vectors(corpus: Corpus, size: int) -> Tensor:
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


def _k_means(vectors: Tensor, weights: Tensor, count: int) -> Tensor:
    """[words]: each one's cluster on the unit sphere. The centres start at the commonest words."""
    centres = vectors[weights.argsort(descending=True, stable=True)[:count]]
    for _ in range(ROUNDS):
        nearest = torch.cat([(some @ centres.T).argmax(1) for some in vectors.split(AT_ONCE)])
        centres = normalize(total_by(nearest, vectors * weights[:, None], len(centres)))
    return nearest
