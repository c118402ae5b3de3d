"""Word classes: groups of words that stand in like contexts.

Both hybrids pool rare words by their endings, and give each word a vector from its neighbours.
`hybrid` clusters the vectors, and then improves the clusters by `exchange`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS, SPECIALS, UNK
from depngram_torch.learning.k_means import k_means, nearest_centres
from depngram_torch.learning.rare_words import shared_rows, word_counts
from depngram_torch.learning.word_vectors import pmi_vectors
from depngram_torch.models.hybrid.exchange import Bigrams, exchange
from depngram_torch.runtime.indexing import take, total_by

K_MEANS_ROUNDS = 5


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


def induce(corpus: Corpus, words: Sequence[str], sizes: Sequence[int]) -> list[Tensor]:
    """For each of `sizes`, `WordClasses.of_word` with at most so many classes of words.

    A rare word has too few neighbours to be placed alone, so it goes with those that end alike.
    """
    counts = word_counts(corpus, len(words))
    rows, _ = shared_rows(words, counts)
    text, size = Corpus(take(rows, corpus.ids), corpus.lengths), int(rows.max()) + 1
    free = torch.cat([torch.tensor([UNK]), torch.arange(len(SPECIALS), size)])
    vectors, weights = (
        pmi_vectors(text, size)[free],
        total_by(rows, counts, size)[free].float().sqrt(),
    )
    commonest = vectors[weights.argsort(descending=True, stable=True)]
    bigrams, found = Bigrams.of(text, size), []
    for count in (min(count, len(free)) for count in sizes):
        centres = k_means(vectors, weights, commonest[:count], K_MEANS_ROUNDS)
        start = len(SPECIALS) + nearest_centres(vectors, centres)
        classes = torch.arange(size).index_copy_(0, free, start)
        classes = exchange(bigrams, classes, len(SPECIALS) + count)
        classes[classes == classes[UNK]] = UNK
        found.append(take(classes.unique(return_inverse=True)[1], rows))
    return found
