"""The exchange algorithm (Martin, Liermann & Ney 1998), for many words at a time.

Each word moves to the class where a class bigram model gains most. With f(n) = n ln n, that
model's log-likelihood is, but for a constant,

    Σ_cd f(N(c, d)) - Σ_c f(N(c, ·)) - Σ_d f(N(·, d))
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS, EOS, SPECIALS
from depngram_torch.counts.keys import number_keys, sort_keys
from depngram_torch.counts.ngrams import Tokens
from depngram_torch.runtime.indexing import take, total_by

ROUNDS = 4
FEWEST_GROUPS, MOST_SCORES = 8, 1 << 23  # the words of a group move together
GROWTH = 0.5  # a class takes one word at a time, or as many as add this share to its count


class Bigrams(NamedTuple):
    """[distinct bigrams]"""

    first: Tensor
    second: Tensor
    counts: Tensor

    @classmethod
    def of(cls, corpus: Corpus, words: int) -> "Bigrams":
        """The counts are square roots: classes serve where the word N-grams have seen little."""
        tokens = Tokens.of(corpus, corpus.ids.device)
        keys = sort_keys(next(tokens.history(1)) * words + tokens.words)
        keys, counts = keys.unique_consecutive(return_counts=True)
        return cls(keys // words, keys % words, counts.float().sqrt_().round_())

    def reversed(self) -> "Bigrams":
        return Bigrams(self.second, self.first, self.counts)

    def of_group(self, group: int, groups: int) -> "Bigrams":
        """Those whose first word is in the group, with that word numbered within it."""
        own = (self.first % groups == group).nonzero().flatten()
        return Bigrams(self.first[own] // groups, self.second[own], self.counts[own])


def exchange(bigrams: Bigrams, classes: Tensor, size: int) -> Tensor:
    """Better [words] `classes`, all below `size`. `<s>` and `</s>` stay alone in theirs."""
    classes, count = classes.clone(), max(FEWEST_GROUPS, len(classes) * size // MOST_SCORES)
    groups = [
        (torch.arange(n, len(classes), count), [side.of_group(n, count) for side in sides])
        for n in range(min(count, len(classes)))
        for sides in [(bigrams, bigrams.reversed())]
    ]
    for words, (rightwards, leftwards) in groups * ROUNDS:
        cells = take(classes, bigrams.first) * size + take(classes, bigrams.second)
        table, own = total_by(cells, bigrams.counts, size * size).view(size, size), classes[words]
        gains = _gains(table.T.contiguous(), rightwards, classes, own)
        gains += _gains(table, leftwards, classes, own)
        gains[:, : len(SPECIALS)] = 0
        gains[(words == BOS) | (words == EOS)] = 0
        counts = total_by(rightwards.first, rightwards.counts, len(words))
        movers, targets = _moves(gains, counts, table.sum(1))
        classes[words[movers]] = targets
    return classes


def _gains(table: Tensor, bigrams: Bigrams, classes: Tensor, own: Tensor) -> Tensor:
    """[words, classes]: what one side of the likelihood gains if a word alone moves there.

    `table` is [the neighbour's class, the word's class], and `own` the words' present classes.
    """
    size, everyone = len(table), torch.arange(len(own))
    keys, places = number_keys(bigrams.first * size + take(classes, bigrams.second))
    words, neighbours, counts = (
        keys // size,
        keys % size,
        total_by(places, bigrams.counts, len(keys)),
    )
    # Most words have the same few small counts, so each (count, neighbour) is worked out once.
    keys, places = number_keys(counts.long() * size + neighbours)
    rows = _growth(take(table, keys % size), (keys // size).float()[:, None])
    joined = embedding_bag(places, rows, torch.searchsorted(words, everyone), mode="sum")
    left = total_by(words, _growth(table[neighbours, own[words]] - counts, counts), len(own))

    totals, class_totals = total_by(words, counts, len(own)), table.sum(0)
    distinct, places = totals.unique(return_inverse=True)
    joined -= take(_growth(class_totals, distinct[:, None]), places)
    left -= _growth((class_totals[own] - totals).clamp_(min=0), totals)
    return joined.sub_(left[:, None]).scatter_(1, own[:, None], 0)


def _growth(before: Tensor, added: Tensor) -> Tensor:
    """f(before + added) - f(before) for whole numbers, without taking a small difference."""
    own = (before + added).clamp_(min=1).log_().mul_(added)
    return own.addcmul_(before, (added / before.clamp(min=1)).log1p_())


def _moves(gains: Tensor, counts: Tensor, class_counts: Tensor) -> tuple[Tensor, Tensor]:
    """The words that move, and where. Without a limit, all would rush into one small class."""
    best, targets = gains.max(1)
    movers = best.argsort(descending=True, stable=True)[: int((best > 0).sum())]
    targets, order = targets[movers].sort(stable=True)
    movers, firsts = movers[order], torch.searchsorted(targets, targets)
    arrived = counts[movers].double().cumsum(0)
    arrived = arrived - (arrived - counts[movers])[firsts]
    allowed = (firsts == torch.arange(len(movers))) | (arrived <= GROWTH * class_counts[targets])
    return movers[allowed], targets[allowed]
