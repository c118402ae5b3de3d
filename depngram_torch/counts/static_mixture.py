"""One back-off model from a mixture of several: static interpolation, as in SRILM's `-mix-lm`.

Each N-gram of any member gets the mixture's probability. The back-off weights are then set so that
every context sums to 1, and so only the N-grams that no member has are approximated.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import BOS, UNK
from depngram_torch.counts.backoff import BackoffModel, event_words
from depngram_torch.counts.keys import distinct, number_keys
from depngram_torch.counts.table import CountTable
from depngram_torch.runtime.indexing import take, total_by

BLOCK = 1 << 20  # N-grams scored at a time
LEAST_MASS = 1e-10  # that a context leaves for backing off, where rounding would leave none


@dataclass(frozen=True)
class MixedNgrams:
    """A member. Its part of p(word | h) is exp(log_scales[word]) * p(ids[word] | ids[h])."""

    ngrams: BackoffModel
    ids: Tensor  # [vocabulary]: the member's own id of each word
    log_scales: Tensor  # [vocabulary]

    def events(self, depth: int) -> list[Tensor]:
        """The N-grams of order `depth + 1` in the mixture's ids, a column a word, last first."""
        table, known = self.ngrams.table, (self.ids != UNK).nonzero().flatten()
        outer = self.ids.new_full((table.base,), UNK).index_copy_(0, self.ids[known], known)
        return [take(outer, words) for words in event_words(table, depth, table.events[depth])]

    def log_probs(self, words: Sequence[Tensor]) -> Tensor:
        """This member's part of each N-gram's ln p. `words` are columns, as from `events`."""
        own, *history = (take(self.ids, column) for column in words)
        return self.ngrams.log_probs(history, own).double() + take(self.log_scales, words[0])


def static_mixture(members: Sequence[MixedNgrams]) -> BackoffModel:
    device = members[0].ngrams.device
    members = [MixedNgrams(m.ngrams, m.ids.to(device), m.log_scales.to(device)) for m in members]
    table = _joint_table(members, device)
    log_probs = [_mix_log_probs(members, table, depth) for depth in range(table.depth + 1)]
    log_backoffs = [log_probs[0].new_zeros(1)]
    for depth in range(1, table.depth + 1):
        # b(h) = (1 - Σ p(w | h)) / (1 - Σ p(w | h shortened)), over the w that h has.
        contexts, size = table.event_contexts(depth), len(table.contexts[depth])
        counted = table.event_outcomes(depth) != BOS
        shorter = take(log_probs[depth - 1], table.shorter_events(depth))
        left, left_below = (
            (1 - total_by(contexts, values.exp() * counted, size)).clamp_(min=LEAST_MASS)
            for values in (log_probs[depth], shorter)
        )
        log_backoffs.append((left / left_below).log())
    return BackoffModel(table, log_probs, log_backoffs)


def _joint_table(members: Sequence[MixedNgrams], device: torch.device) -> CountTable:
    """All the members' N-grams. Each member has the suffixes of its own, so the union has too."""
    table = CountTable.empty(len(members[0].ids), device)
    table.events[0] = torch.arange(table.base, device=device)
    # A context's suffix is the context of the N-gram's suffix, which the depth before has numbered.
    for depth in range(1, max(member.ngrams.order for member in members)):
        found = (member.events(depth) for member in members if member.ngrams.order > depth)
        outcomes, *history = map(torch.cat, zip(*found, strict=True))
        shorter = table.find_contexts(history[:-1])[-1]
        keys, contexts = number_keys(table.key(shorter, history[-1]))
        table.contexts.append(keys)
        table.events.append(distinct(table.key(contexts, outcomes)))
    return table


def _mix_log_probs(members: Sequence[MixedNgrams], table: CountTable, depth: int) -> Tensor:
    """[events]: the mixture's ln p of each N-gram at this depth."""
    blocks = (event_words(table, depth, keys) for keys in table.events[depth].split(BLOCK))
    parts = (torch.stack([member.log_probs(words) for member in members]) for words in blocks)
    return torch.cat([part.logsumexp(0) for part in parts])
