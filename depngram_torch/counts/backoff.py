"""A word N-gram model in back-off form, the form of an ARPA file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS
from depngram_torch.counts.keys import places_between
from depngram_torch.counts.ngrams import Tokens
from depngram_torch.counts.table import CountTable, listed, numbered
from depngram_torch.runtime.indexing import take, total_by

LN10 = math.log(10)
LOG10_ZERO = -99.0  # an ARPA file's stand-in for a probability of zero


@dataclass
class BackoffModel:
    """p(w | h) is the stored value if (h, w) is an event, and else b(h) p(w | h shortened).

    An absent context has b = 1. Depth 0 has an event for every word id, in order. A history is a
    list of [tokens] tensors, the nearest word first, with -1 where nothing is left.
    """

    table: CountTable
    event_log_probs: list[Tensor]  # [events] for each depth: ln p
    log_backoffs: list[Tensor]  # [contexts] for each depth: ln b; 0 at depth 0

    @property
    def order(self) -> int:
        return self.table.depth + 1

    @property
    def device(self) -> torch.device:
        return self.event_log_probs[0].device

    def count(self) -> int:
        """The number of N-grams."""
        return sum(len(keys) for keys in self.table.events)

    def histories(self, corpus: Corpus) -> tuple[list[Tensor], Tensor]:
        """The history and the word of each token: each sentence's words, then its `</s>`."""
        tokens = Tokens.of(corpus, self.device)
        return list(tokens.history(self.table.depth)), tokens.words

    def log_probs(self, history: Sequence[Tensor], words: Tensor) -> Tensor:
        """[tokens]: ln p(word | history). The history may be shorter or longer than the order."""
        contexts = self._known_contexts(history)
        weights = self._log_weights(contexts, len(words))
        scores = take(self.event_log_probs[0], words) + weights[0]
        for depth, (rows, context) in enumerate(contexts, 1):
            events = self.table.find_events(depth, context, take(words, rows))
            found = events < len(self.table.events[depth])
            rows, events = rows[found], events[found]
            scores[rows] = take(self.event_log_probs[depth], events) + take(weights[depth], rows)
        return scores

    def sentence_log_probs(self, corpus: Corpus) -> Tensor:
        """[sentences]: ln P(S), in float64."""
        tokens = Tokens.of(corpus, self.device)
        scores = self.log_probs(list(tokens.history(self.table.depth)), tokens.words)
        return total_by(tokens.sentences, scores.double(), len(corpus))

    def by_order(self, history: Sequence[Tensor], words: Tensor) -> Tensor:
        """[2, order, tokens]: what each order adds to p(word | history), and to all words together.

        An interpolated model is a mixture of its orders. With W_d the product of the back-off
        weights deeper than d, the orders up to d + 1 add W_d p_d(word) to a word, and W_d in all.
        The differences are taken in float64, and an order that lacks the N-gram adds exactly 0:
        a hybrid's gate may magnify any rounding.
        """
        contexts = self._known_contexts(history)
        weights = self._log_weights(contexts, len(words), torch.float64).exp_()
        found = self.event_log_probs[0].new_zeros(2, self.order, len(words))
        below = take(self.event_log_probs[0], words).double().exp_().mul_(weights[0])
        found[0, 0], found[1, 0] = below, weights[0]
        found[1, 1:] = weights.diff(dim=0).clamp_(min=0)
        for depth, (rows, context) in enumerate(contexts, 1):
            events = self.table.find_events(depth, context, take(words, rows))
            seen = (events < len(self.table.events[depth])).nonzero().flatten()
            rows, log_probs = take(rows, seen), take(self.event_log_probs[depth], events[seen])
            running = log_probs.double().exp_().mul_(take(weights[depth], rows))
            part = (running - take(below, rows)).clamp_(min=0)
            found[0, depth].index_copy_(0, rows, part.to(found.dtype))
            below.index_copy_(0, rows, running)
        return found

    def distributions(self, history: Sequence[Tensor], tokens: int) -> Tensor:
        """[tokens, vocabulary]: p(word | history) of every word."""
        contexts = self._known_contexts(history)
        weights = self._log_weights(contexts, tokens)
        probs = torch.outer(weights[0].exp(), self.event_log_probs[0].exp())
        for depth, (rows, context) in enumerate(contexts, 1):
            # The events of one context lie side by side in the sorted keys.
            keys, base = self.table.events[depth], self.table.base
            owners, events = places_between(keys, context * base, (context + 1) * base)
            rows = take(rows, owners)
            scores = take(self.event_log_probs[depth], events) + take(weights[depth], rows)
            probs[rows, take(keys, events) % base] = scores.exp()
        probs[:, BOS] = 0  # whatever an ARPA file says of it
        return probs

    def keep_events(self, left: Sequence[Tensor]) -> "BackoffModel":
        """A model with only the events that `left` marks at each depth, and their contexts."""
        old, words = self.table, left[0].cumsum(0) - 1
        table = CountTable.empty(int(left[0].sum()), self.device)
        table.events[0] = words[left[0]]
        smaller = BackoffModel(table, [self.event_log_probs[0][left[0]]], self.log_backoffs[:1])
        numbers = table.contexts[0]  # the new number of each old context

        def renumbered(keys: Tensor) -> Tensor:
            return table.key(take(numbers, keys // old.base), take(words, keys % old.base))

        for depth in range(1, old.depth + 1):
            events = old.events[depth][left[depth]]
            used = torch.bincount(events // old.base, minlength=len(old.contexts[depth])) > 0
            table.contexts.append(renumbered(old.contexts[depth][used]))
            numbers = used.cumsum(0) - 1
            table.events.append(renumbered(events))
            smaller.event_log_probs.append(self.event_log_probs[depth][left[depth]])
            smaller.log_backoffs.append(self.log_backoffs[depth][used])
        return smaller

    def tensors(self, prefix: str = "") -> dict[str, Tensor]:
        return {
            **self.table.tensors(prefix),
            **numbered(f"{prefix}log_probs", self.event_log_probs),
            **numbered(f"{prefix}log_backoffs", self.log_backoffs),
        }

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], prefix: str = "") -> "BackoffModel":
        return cls(
            CountTable.from_tensors(tensors, prefix),
            listed(f"{prefix}log_probs", tensors),
            listed(f"{prefix}log_backoffs", tensors),
        )

    def _known_contexts(self, history: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
        """For each depth from 1: the tokens whose context is in the table, and its number."""
        known = []
        for depth, context in enumerate(self.table.find_contexts(history)[1:], 1):
            rows = (context < len(self.table.contexts[depth])).nonzero().flatten()
            known.append((rows, take(context, rows)))
        return known

    def _log_weights(
        self, contexts: list[tuple[Tensor, Tensor]], tokens: int, dtype: torch.dtype | None = None
    ) -> Tensor:
        """[order, tokens]: row d is Σ ln b over the contexts deeper than d."""
        weights = self.event_log_probs[0].new_zeros(self.order, tokens, dtype=dtype)
        for depth in range(len(contexts), 0, -1):
            rows, context = contexts[depth - 1]
            weights[depth - 1] = weights[depth]
            log_backoffs = take(self.log_backoffs[depth], context)
            weights[depth - 1].index_add_(0, rows, log_backoffs.to(weights.dtype))
        return weights


def event_words(table: CountTable, depth: int, keys: Tensor) -> list[Tensor]:
    """The words of the events `keys`, the last first: the history that each would be."""
    outcomes, furthest_first = keys % table.base, []
    for level in range(depth, 0, -1):
        keys = take(table.contexts[level], keys // table.base)
        furthest_first.append(keys % table.base)
    return [outcomes, *reversed(furthest_first)]
