"""A vector for each word type, from its neighbours in the raw text."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot, pad

from depngram_torch.corpus.vocabulary import UNK
from depngram_torch.counts.keys import find, number_keys, with_missing
from depngram_torch.learning.classifier import hashed
from depngram_torch.learning.word_vectors import count_neighbours, principal_axes
from depngram_torch.models.dmv import EDGE, Lexicon, TypeCounts
from depngram_torch.models.parser.spelling import spelling_features
from depngram_torch.runtime.indexing import take, total_by

DIMENSIONS = 64
MOST_TYPES = 40_000  # the commonest; the others count as unseen
FITTED_TYPES = 4000  # the commonest, whose principal components are taken
CONTEXT_WORDS, CONTEXT_SUFFIXES = 100, 60
BORROWED_TOKENS = 2  # the weight of the neighbours of other types with the same suffix
RELATIVES = ("stem", "prefix1", "suffix1")  # what a word shares with its relatives
RELATIVE_DIMENSIONS = 32


def learn_vectors(lexicon: Lexicon, text: TypeCounts) -> Tensor:
    """[types, DIMENSIONS] at unit length, for the first `MOST_TYPES` types; 0 for one not seen.

    They are the principal components of the square roots of each type's shares of neighbours.
    """
    spelling = spelling_features(lexicon.spellings.words, 1)
    size = min(len(text), MOST_TYPES)
    counts = lexicon.counts[:size, None]
    by_word = _by_word_or_suffix(lexicon.counts, spelling["suffix2"])
    # How far away a neighbour is, what it is known by, and its weight.
    contexts = [(1, by_word, 1.0), (2, lexicon.classes[0], 0.5)]
    contexts += [(1, classes, 0.7) for classes in lexicon.classes[1:4:2]]
    blocks = [
        count_neighbours(text.stream, kinds, offset, size) * weight**2
        for distance, kinds, weight in contexts
        for offset in (distance, -distance)
    ]
    neighbours, seen = torch.cat(blocks, 1), (counts > 0).float()
    shares = neighbours / counts.clamp(min=1) * seen

    # A rare type borrows from the others that end as it does, the more the longer the suffix.
    borrowed = shares.mean(0)
    for name in ("decomposed1", "suffix1", "suffix2", "suffix3"):
        keys, group = number_keys(hashed(spelling[name], lexicon.capitalised)[:size])
        sums, others = (take(total_by(group, x, len(keys)), group) - x for x in (shares, seen))
        borrowed = (sums.clamp_(min=0) + 3 * borrowed) / (others + 3)
    roots = ((neighbours + BORROWED_TOKENS * borrowed) / (counts + BORROWED_TOKENS)).sqrt_()
    points = torch.cat([roots, *(0.3 * one_hot(own[:size]) for own in lexicon.classes)], 1)

    weights = counts.sqrt()
    points -= (points * weights).sum(0) / weights.sum()
    axes = principal_axes(points[:FITTED_TYPES] * weights[:FITTED_TYPES].sqrt(), DIMENSIONS)
    return pad(normalize(points @ axes) * seen, (0, DIMENSIONS - axes.shape[1]))


def _by_word_or_suffix(counts: Tensor, suffixes: Tensor) -> Tensor:
    """[types]: a small number for each common word and common suffix, and one for all the rest."""
    rank = counts.argsort(descending=True, stable=True).argsort()
    keys, suffix = number_keys(suffixes)
    totals = total_by(suffix, counts * (rank >= CONTEXT_WORDS), len(keys))
    suffix_rank = totals.argsort(descending=True, stable=True).argsort().clamp(max=CONTEXT_SUFFIXES)
    kinds = rank.where(rank < CONTEXT_WORDS, CONTEXT_WORDS + take(suffix_rank, suffix))
    kinds[EDGE] = CONTEXT_WORDS + CONTEXT_SUFFIXES + 1
    return kinds


class WordVectors:
    """The learnt vectors, and their means over the types that share a feature. On the CPU."""

    def __init__(self, lexicon: Lexicon, vectors: Tensor) -> None:
        self.lexicon, self.vectors = lexicon, vectors.cpu()
        self.seen = (lexicon.counts[: len(vectors)] > 0).float()[:, None]

    def look_up(self, types: Tensor, features: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """For each token, its vector, and the mean vectors of its type's relatives side by side.

        An unseen word gets the mean of the types that have its classes or its suffix.
        """
        types = types.clamp(max=len(self.vectors)).masked_fill(types == UNK, len(self.vectors))
        own, seen = (take(with_missing(x, 0), types) for x in (self.vectors, self.seen))

        def mean_of_others(name: str) -> Tensor:
            keys, sums, counts = self._sums[name]
            group = find(keys, features[name])
            return (take(sums, group) - own) / (take(counts, group) - seen + 1)

        relatives = [mean_of_others(name)[:, :RELATIVE_DIMENSIONS] for name in RELATIVES]
        if not seen.all():
            guesses = [mean_of_others(name) for name in self._sums if name not in RELATIVES]
            own = own.where(seen > 0, normalize(sum(guesses[1:], guesses[0])))
        return own, torch.cat(relatives, 1)

    @cached_property
    def _sums(self) -> dict[str, tuple[Tensor, Tensor, Tensor]]:
        """For some features: the values, and the sum of vectors and number of types with each."""
        spellings, size = self.lexicon.spellings, len(self.vectors)
        spelling = spelling_features(spellings.words[:size], spellings.stem_length)
        features = {name: spelling[name] for name in (*RELATIVES, "suffix2", "suffix3")}
        features |= {f"class{n}": own[:size] for n, own in enumerate(self.lexicon.classes)}
        sums = {}
        for name, values in features.items():
            keys, group = number_keys(values)
            totals = (total_by(group, x, len(keys) + 1) for x in (self.vectors, self.seen))
            sums[name] = (keys, next(totals), next(totals))
        return sums
