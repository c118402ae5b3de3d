"""The word N-grams of a corpus, counted at every order."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.counts.keys import number_keys
from depngram_torch.counts.table import CountTable
from depngram_torch.runtime.indexing import take


@dataclass(frozen=True)
class Tokens:
    """What an N-gram model predicts: each sentence's words, then its `</s>`."""

    words: Tensor  # [tokens]
    sentences: Tensor  # [tokens]: the sentence that each is in
    positions: Tensor  # [tokens]: how many words stand before it there

    @classmethod
    def of(cls, corpus: Corpus, device: torch.device) -> "Tokens":
        lengths = corpus.lengths.to(device)
        sentences = torch.repeat_interleave(lengths + 1)
        starts = (lengths + 1).cumsum(0) - lengths - 1
        positions = torch.arange(len(sentences), device=device) - take(starts, sentences)
        words = torch.full_like(positions, EOS)
        words.masked_scatter_(positions < take(lengths, sentences), corpus.ids.to(device))
        return cls(words, sentences, positions)

    def history(self, depth: int) -> Iterator[Tensor]:
        """[tokens] for each of `depth` earlier words, the nearest first; -1 before `<s>`."""
        for back in range(1, depth + 1):
            symbols = self.words.roll(back).masked_fill_(self.positions == back - 1, BOS)
            yield symbols.masked_fill_(self.positions < back - 1, -1)


@dataclass(frozen=True)
class NgramCounts:
    """Depth d holds the N-grams of order d + 1. Depth 0 has every word, seen or not, by id."""

    table: CountTable
    counts: list[Tensor]  # [events] for each depth
    shorter: list[Tensor]  # [events]: the N-gram without its first word; empty at depth 0


def count_ngrams(
    corpus: Corpus, vocabulary_size: int, order: int, device: torch.device
) -> NgramCounts:
    tokens = Tokens.of(corpus, device)
    return count_occurrences(tokens.history(order - 1), tokens.words, vocabulary_size)


def count_occurrences(history: Iterable[Tensor], words: Tensor, base: int) -> NgramCounts:
    """Count [occurrences] of `words` after `history`, where a negative symbol ends it early.

    Each context and event is numbered by sorting, so that nothing is searched for.
    """
    table = CountTable.empty(base, words.device)
    table.events[0] = torch.arange(base, device=words.device)
    counts = [torch.bincount(words, minlength=base)]
    shorter = [table.events[0][:0]]
    rows = torch.arange(len(words), device=words.device)  # those whose history goes on
    contexts, events = torch.zeros_like(rows), words
    for symbols in history:
        alive = (take(symbols, rows) >= 0).nonzero().flatten()
        rows, contexts, below = take(rows, alive), take(contexts, alive), take(events, alive)
        keys, contexts = number_keys(table.key(contexts, take(symbols, rows)))
        table.contexts.append(keys)
        keys, events = number_keys(table.key(contexts, take(words, rows)))
        table.events.append(keys)
        counts.append(torch.bincount(events, minlength=len(keys)))
        shorter.append(torch.empty_like(keys).scatter_(0, events, below))
    return NgramCounts(table, counts, shorter)
