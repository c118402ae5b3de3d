"""From the N-gram lists of an ARPA file to the count table."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.counts.backoff import BackoffModel, event_words
from depngram_torch.counts.backoff_queries import BLOCK, Ints
from depngram_torch.counts.keys import distinct, find
from depngram_torch.counts.table import CountTable
from depngram_torch.runtime.indexing import take

Ids = NDArray[np.int32]
Floats = NDArray[np.float32]


@dataclass
class Section:
    """The N-grams of one order. The 1-grams are all the words, in the order of their ids."""

    words: list[Ids]  # a column for each position, in reading order
    log_probs: Floats
    log_backoffs: Floats  # empty at the top order


@dataclass
class _Rows:
    """Word sequences on their way to a context's number, which is found from the last word back."""

    words: list[Ids]  # the columns that are still to be read
    contexts: Ids | None = None  # the context of those that have been

    def next_keys(self, base: int) -> Ints:
        keys = self.words.pop().astype(np.int64)
        if self.contexts is not None:
            for at in range(0, len(keys), BLOCK):
                keys[at : at + BLOCK] += self.contexts[at : at + BLOCK].astype(np.int64) * base
        self.contexts = None
        return keys


def index_sections(
    sections: list[Section], vocabulary: Vocabulary, path: str | Path, interpolated: bool = False
) -> BackoffModel:
    """The model of `sections`, which are emptied along the way to save memory.

    The contexts are the N-grams' histories, the N-grams that have a weight, and all their
    suffixes. If `interpolated`, each probability still lacks its share of the order below.
    """
    base = len(vocabulary)
    table = CountTable.empty(base, torch.device("cpu"))
    table.events[0] = torch.arange(base)
    model = BackoffModel(table, [torch.from_numpy(sections[0].log_probs)], [torch.zeros(1)])
    # Two groups of rows for each length 1, 2, ...: the weighted N-grams, then the histories.
    groups, weighted = [], [section.log_backoffs != 0 for section in sections[:-1]]
    for depth, rows in enumerate(weighted):
        groups.append(_Rows([column[rows] for column in sections[depth].words]))
        groups.append(_Rows(sections[depth + 1].words[:-1]))
        del sections[depth].words[:-1]
    del sections[-1].words[:-1]

    while groups:
        table.contexts.append(torch.from_numpy(_number_contexts(groups, base)))
        weights = sections.pop(0).log_backoffs[weighted.pop(0)]
        contexts = groups.pop(0).contexts
        assert contexts is not None
        log_backoffs = np.bincount(contexts, weights, len(table.contexts[-1]))
        model.log_backoffs.append(torch.from_numpy(log_backoffs.astype(np.float32)))
        del weights, contexts, log_backoffs

        section = sections[0]
        keys, rows = _sorted(_Rows(section.words, groups.pop(0).contexts).next_keys(base))
        repeats = np.flatnonzero(keys[1:] == keys[:-1]) + 1
        if len(repeats):
            words = event_words(table, table.depth, torch.from_numpy(keys[repeats[:1]]))
            ngram = " ".join(vocabulary.words[int(word)] for word in reversed(words))
            warn_of_repeats(path, ngram, len(repeats))
            if groups:
                section.log_backoffs[rows[repeats]] = 0
            keys, rows = np.delete(keys, repeats), np.delete(rows, repeats)
        table.events.append(torch.from_numpy(keys))
        section.log_probs = section.log_probs[rows]
        model.event_log_probs.append(torch.from_numpy(section.log_probs))
        del rows
    _complete(model, interpolated)
    return model


def warn_of_repeats(path: str | Path, ngram: str, repeats: int) -> None:
    others = f" (one of {repeats:,} such repeats)" if repeats > 1 else ""
    logging.getLogger(__name__).warning(
        f"{path} lists {ngram!r:.80} more than once{others}; the first line counts, as in KenLM."
    )


def _number_contexts(groups: list[_Rows], base: int) -> Ints:
    """Read one more word of every row. Returns the sorted keys of the contexts that result."""
    # A group at a time, which needs a third of the memory that one sort of all would.
    found = []
    for group in groups:
        keys, rows = _sorted(group.next_keys(base))
        new = _first_of_each(keys)
        found.append((keys[new], new, rows))
    del keys
    contexts = np.concatenate([own for own, _, _ in found])
    contexts.sort(kind="stable")  # merges the sorted runs
    contexts = contexts[_first_of_each(contexts)]
    for group in groups:
        own, new, rows = found.pop(0)
        numbers = contexts.searchsorted(own).astype(np.int32)
        group.contexts = np.empty(len(rows), np.int32)
        group.contexts[rows] = numbers[new.cumsum(dtype=np.int32) - 1]
    return contexts


def _first_of_each(ordered: Ints) -> NDArray[np.bool_]:
    first = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return first


def _sorted(keys: Ints) -> tuple[Ints, Ids]:
    """The keys in order, and the row of each; equal keys keep their order. Overwrites `keys`."""
    rows = np.arange(len(keys), dtype=np.uint32)
    if (keys[1:] >= keys[:-1]).all():
        return keys, rows.view(np.int32)
    bits = len(keys).bit_length()
    if int(keys.max()) >> (64 - bits):  # sort by the low bits first, and then by the rest
        spare = int(keys.max()).bit_length() - (64 - bits)
        first = _sorted(keys & ((1 << spare) - 1))[1]
        second = _sorted(keys[first] >> spare)[1]
        order = first[second]
        return keys[order], order
    # With its row in the low bits of each key, NumPy's vectorised sort serves as an argsort.
    packed = keys.view(np.uint64)
    packed <<= np.uint64(bits)
    packed |= rows
    packed.sort()
    np.bitwise_and(packed, np.uint64((1 << bits) - 1), out=rows, casting="unsafe")
    packed >>= np.uint64(bits)
    return keys, rows.view(np.int32)


def _complete(model: BackoffModel, interpolated: bool) -> None:
    """Add each suffix of an N-gram that pruning left out, with the probability that it had.

    KenLM does so too, which shows in the N-gram lengths that it reports.
    """
    table, added = model.table, {}
    for depth in range(table.depth, 1, -1):
        below, missing = table.events[depth - 1], []
        for keys in table.events[depth].split(BLOCK):
            keys = distinct(_shortened(table, depth, keys))
            missing.append(keys[find(below, keys) == len(below)])
        gaps = torch.cat(missing).unique()
        if len(gaps):
            places = torch.searchsorted(below, gaps).numpy()
            table.events[depth - 1] = torch.from_numpy(np.insert(below.numpy(), places, gaps))
            widened = np.insert(model.event_log_probs[depth - 1].numpy(), places, -np.inf)
            model.event_log_probs[depth - 1] = torch.from_numpy(widened)
            added[depth - 1] = torch.from_numpy(places + np.arange(len(gaps)))
    for depth in range(1, table.depth + 1):
        if interpolated or depth in added:
            events = slice(None) if interpolated else added[depth]
            keys, log_probs = table.events[depth][events], model.event_log_probs[depth]
            shorter = find(table.events[depth - 1], _shortened(table, depth, keys))
            share = take(model.event_log_probs[depth - 1], shorter)
            share += take(model.log_backoffs[depth], keys // table.base)
            log_probs[events] = torch.logaddexp(log_probs[events], share)


def _shortened(table: CountTable, depth: int, keys: Tensor) -> Tensor:
    """The keys of these events without their first word."""
    contexts = keys.numpy() // table.base  # NumPy divides by a constant far faster than torch
    shorter = table.contexts[depth].numpy().take(contexts) // table.base
    return keys + torch.from_numpy((shorter - contexts) * table.base)
