"""Queries to a back-off model with no tensor call: a word at a time, or a whole text at once."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.counts.backoff import LN10, LOG10_ZERO, BackoffModel

Ints = NDArray[np.int64]

BLOCK = 1 << 20  # keys divided at a time


def on_host(tensor: Tensor) -> NDArray:
    """The tensor as an array, which shares its memory if it is on the CPU."""
    return tensor.detach().cpu().contiguous().numpy()


class KeyRanges:
    """The sorted keys of one depth, `parent * base + symbol`, and where each parent's begin.

    A search then covers one parent's few keys, as in KenLM's trie. The keys are not copied, so
    those of a saved model stay mapped from its file.
    """

    def __init__(self, keys: Tensor, parents: int, base: int) -> None:
        self.keys, self.base = on_host(keys), base
        self.starts: NDArray = np.zeros(parents + 1, np.int32 if len(keys) < 2**31 else np.int64)
        for at in range(0, len(keys), BLOCK):
            owners = self.keys[at : at + BLOCK] // base
            self.starts[owners[0] + 1 : owners[-1] + 2] += np.bincount(owners - owners[0])
        np.cumsum(self.starts, out=self.starts)
        # A memoryview gives plain integers, several times as fast as an array gives scalars.
        self.key_view, self.start_view = self.keys.data, self.starts.data

    def children(self, parent: int) -> tuple[slice, Ints]:
        """The numbers of a parent's keys, and their symbols."""
        numbers = slice(self.start_view[parent], self.start_view[parent + 1])
        return numbers, self.keys[numbers] - parent * self.base

    def find_all(self, parents: Ints, symbols: Ints) -> tuple[Ints, Ints]:
        """Which of the queries are present, in no particular order, and their keys' numbers.

        All the binary searches go in step, so that their reads from memory overlap.
        """
        if not len(self.keys) or not len(parents):
            return parents[:0], parents[:0]
        first = self.starts.take(parents)
        widths = np.maximum(self.starts[1:].take(parents) - first - 1, 0)
        halvings = np.frexp(widths.astype(np.float32))[1].astype(np.uint8)
        rows = halvings.argsort(kind="stable")
        queries = (parents * self.base + symbols).take(rows)
        places = first.take(rows).astype(np.int64)
        done = np.bincount(halvings).cumsum().tolist()
        for bit in range(len(done) - 2, -1, -1):
            searching = places[done[bit] :]  # those whose range is wider than this step
            probed = self.keys.take(searching + (1 << bit), mode="clip")
            searching += (probed <= queries[done[bit] :]) * (1 << bit)
        np.minimum(places, len(self.keys) - 1, out=places)
        found = np.flatnonzero(self.keys.take(places) == queries)
        return rows.take(found), places.take(found)


class NgramState(NamedTuple):
    """What an N-gram model keeps of a prefix. As in KenLM, equal states score alike from here."""

    contexts: tuple[int, ...]  # the number of each context that the model has, from depth 1
    words: tuple[int, ...]  # the last order - 1 words, the nearest first
    owner: int = 0  # the model's `fingerprint`

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NgramState) and self.contexts == other.contexts

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.contexts)


class BackoffQueries:
    """The scores of a `BackoffModel`, read from its own memory without a tensor call."""

    def __init__(self, model: BackoffModel, owner: int = 0) -> None:
        table = model.table
        self.order, self.base, self.owner = model.order, table.base, owner
        sizes = [len(keys) for keys in table.contexts]
        # Each of these four lists starts at depth 1.
        depths = range(1, model.order)
        self.contexts = [KeyRanges(table.contexts[d], sizes[d - 1], self.base) for d in depths]
        self.events = [KeyRanges(table.events[d], sizes[d], self.base) for d in depths]
        self.log_probs = [on_host(values) for values in model.event_log_probs[1:]]
        self.log_backoffs = [on_host(values) for values in model.log_backoffs[1:]]
        self.unigrams = on_host(model.event_log_probs[0]).astype(np.float64)
        self.unigrams[BOS] = max(self.unigrams[BOS], LOG10_ZERO * LN10)  # as once exported
        self.word_contexts = np.full(self.base, -1, np.int64)  # depth 1 needs no search
        if self.contexts:
            self.word_contexts[self.contexts[0].keys] = np.arange(sizes[1], dtype=np.int64)

        self._unigrams, self._word_contexts = self.unigrams.data, self.word_contexts.data
        self._deeper = [(ranges.key_view, ranges.start_view) for ranges in self.contexts[1:]]
        self._levels = [
            (ranges.key_view, ranges.start_view, log_probs.data, log_backoffs.data)
            for ranges, log_probs, log_backoffs in zip(
                self.events, self.log_probs, self.log_backoffs, strict=True
            )
        ]
        self.empty = NgramState((), (), owner)
        self.begun = self.step(self.empty, BOS)[2]

    def step(self, state: NgramState, word: int) -> tuple[float, int, NgramState]:
        """ln p(word | state), the length of the N-gram that gave it, and the next state."""
        log_prob, length, contexts, words = self._walk(state[0], state[1], (word,))
        return log_prob, length, NgramState(contexts, words, self.owner)

    def total(self, state: NgramState, words: Iterable[int]) -> float:
        """ln p(words | state)."""
        return self._walk(state.contexts, state.words, words)[0]

    def running_totals(self, state: NgramState, words: Iterable[int]) -> list[float]:
        """ln p of each prefix of `words`, from the empty one."""
        totals = [0.0]
        self._walk(state.contexts, state.words, words, totals)
        return totals

    def _walk(
        self,
        contexts: Sequence[int],
        history: tuple[int, ...],
        words: Iterable[int],
        totals: list[float] | None = None,
    ) -> tuple[float, int, tuple[int, ...], tuple[int, ...]]:
        # The searches are written out, since calls would take a third of the time.
        base, levels, deeper, kept = self.base, self._levels, self._deeper, self.order - 1
        total, depth = 0.0, 0
        for word in words:
            depth = len(contexts)
            while depth:
                keys, starts, log_probs, log_backoffs = levels[depth - 1]
                context = contexts[depth - 1]
                key, end = context * base + word, starts[context + 1]
                place = bisect_left(keys, key, starts[context], end)
                if place < end and keys[place] == key:
                    total += log_probs[place]
                    break
                total += log_backoffs[context]
                depth -= 1
            else:
                total += self._unigrams[word]
            if totals:
                totals.append(total)

            context = self._word_contexts[word]
            contexts = found = []
            if context >= 0:
                found.append(context)
                for (keys, starts), earlier in zip(deeper, history):  # noqa: B905
                    key, end = context * base + earlier, starts[context + 1]
                    context = bisect_left(keys, key, starts[context], end)
                    if context == end or keys[context] != key:
                        break
                    found.append(context)
            history = (word, *history)[:kept]
        return total, depth + 1, tuple(contexts), history

    def token_log_probs(self, ids: Ints, lengths: Ints) -> NDArray[np.float64]:
        """ln p of each sentence's words and then its `</s>`; `ids` has the words end to end."""
        ends = lengths.cumsum()
        words = np.insert(ids, ends, EOS)
        previous = np.insert(ids, ends - lengths, BOS)

        # For each depth, the tokens whose context the model has, and its number.
        contexts = self.word_contexts.take(previous)
        rows = np.flatnonzero(contexts >= 0)
        known = [(rows, contexts.take(rows))]
        for back, ranges in enumerate(self.contexts[1:], 1):
            rows, contexts = known[-1]
            inside = np.flatnonzero(previous.take(rows - (back - 1)) != BOS)
            rows = rows.take(inside)
            found, contexts = ranges.find_all(contexts.take(inside), previous.take(rows - back))
            known.append((rows.take(found), contexts))

        scores, waiting = np.zeros(len(words)), np.ones(len(words), dtype=bool)
        for level in reversed(range(self.order - 1)):
            rows, contexts = known[level]
            unscored = np.flatnonzero(waiting.take(rows))
            rows, contexts = rows.take(unscored), contexts.take(unscored)
            found, events = self.events[level].find_all(contexts, words.take(rows))
            terms = self.log_backoffs[level].take(contexts)
            terms[found] = self.log_probs[level].take(events)
            scores[rows] += terms
            waiting[rows.take(found)] = False
        rows = np.flatnonzero(waiting)
        scores[rows] += self.unigrams.take(words.take(rows))
        return scores

    # An interpolated model is a mixture of its orders. With W_d the product of the back-off
    # weights deeper than d, the orders up to d + 1 add W_d p_d(word) to a word, and W_d in all.

    def weights(self, state: NgramState) -> list[float]:
        """W_d, for each depth d from 0."""
        weights, log_weight = [1.0] * self.order, 0.0
        for level in reversed(range(len(state.contexts))):
            log_weight += self._levels[level][3][state.contexts[level]]
            weights[level] = math.exp(log_weight)
        return weights

    def parts(
        self, state: NgramState, word: int, weights: Sequence[float]
    ) -> tuple[list[float], int, NgramState]:
        """What each order adds to p(word | state), given its `weights`. The rest is as `step`."""
        parts, length = [0.0] * self.order, 1
        parts[0] = below = weights[0] * math.exp(self._unigrams[word])
        for (keys, starts, log_probs, _), context in zip(self._levels, state[0]):  # noqa: B905
            key, end = context * self.base + word, starts[context + 1]
            place = bisect_left(keys, key, starts[context], end)
            if place == end or keys[place] != key:
                break  # an estimated model then has no longer N-gram either
            running = weights[length] * math.exp(log_probs[place])
            parts[length] = running - below if running > below else 0.0
            below, length = running, length + 1
        _, _, contexts, words = self._walk((), state[1], (word,))
        return parts, length, NgramState(contexts, words, self.owner)

    def mixture(self, state: NgramState, scales: Sequence[float]) -> NDArray[np.float64]:
        """[vocabulary]: Σ_d scales[d] parts[d], for every word."""
        weights = self.weights(state)
        running = weights[0] * self._unigram_probs
        total = scales[0] * running
        for level, context in enumerate(state.contexts):
            events, words = self.events[level].children(context)
            probs = weights[level + 1] * np.exp(self.log_probs[level][events], dtype=np.float64)
            total[words] += scales[level + 1] * np.maximum(probs - running[words], 0)
            running[words] = probs
        return total

    @cached_property
    def _unigram_probs(self) -> NDArray[np.float64]:
        probs = np.exp(self.unigrams)
        probs[BOS] = 0
        return probs
