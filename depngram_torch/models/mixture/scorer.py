"""A mixture, word by word: each member keeps its own state."""

import math
from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import UNK, Vocabulary
from depngram_torch.corpus.word_ids import FIRST_UNKNOWN
from depngram_torch.models.mixture.members import Member
from depngram_torch.protocol.word_scorer import WordScorer


class MixtureState(NamedTuple):
    members: tuple[Any, ...]


class MixtureScorer(WordScorer[MixtureState]):
    state_type = MixtureState

    def __init__(self, members: Sequence[Member], weights: Tensor, union: Vocabulary) -> None:
        self.union, self.readers = union, [member.model.token_id for member in members]
        self.scorers = [member.model.word_scorer for member in members]
        self.batched = any(scorer.batched for scorer in self.scorers)
        self.order = max(scorer.order for scorer in self.scorers)
        self.device = self.scorers[0].device
        # [members, union]: each word's id in each member, and ln(weight * share).
        ids = torch.stack([member.ids for member in members])
        log_scales = torch.stack([member.log_shares for member in members]) + weights.log()[:, None]
        self.ids, self.scales = ids.to(self.device), log_scales.exp().to(self.device)
        # A memoryview gives plain numbers, far faster than a tensor does.
        self._ids = [_reading_ids(member, union).numpy().data for member in members]
        self._log_scales = [row.data for row in log_scales.numpy()]
        # For each way in which members read an unknown word: the mixture's id, and back.
        self._unknown_ids: dict[tuple[int, ...], int] = {}
        self._readings: dict[int, tuple[int, ...]] = {}
        self._free_ids = count(FIRST_UNKNOWN, -1)

    def token_id(self, token: str) -> int:
        if known := self.union.id(token):
            return known
        reading = tuple(read(token) for read in self.readers)
        if not any(reading):
            return UNK
        word = self._unknown_ids.setdefault(reading, next(self._free_ids))
        self._readings[word] = reading
        return word

    def start(self, bos: bool) -> MixtureState:
        return MixtureState(tuple(scorer.start(bos) for scorer in self.scorers))

    def owns(self, state: object) -> bool:
        return (
            isinstance(state, MixtureState)
            and len(state.members) == len(self.scorers)
            and all(s.owns(own) for s, own in zip(self.scorers, state.members, strict=True))
        )

    def step(self, state: MixtureState, word: int) -> tuple[float, int, MixtureState]:
        members = zip(self.scorers, state.members, self._member_ids(word), strict=True)
        return self._mix_steps(word, [scorer.step(own, read) for scorer, own, read in members])

    def steps(
        self, states: Sequence[MixtureState], words: Sequence[int]
    ) -> list[tuple[float, int, MixtureState]]:
        ids = list(map(self._member_ids, words))
        found = [
            scorer.steps([state.members[m] for state in states], [own[m] for own in ids])
            for m, scorer in enumerate(self.scorers)
        ]
        return list(map(self._mix_steps, words, zip(*found, strict=True)))

    def next_probs(self, states: Sequence[MixtureState]) -> Tensor:
        total = self.scales.new_zeros(len(states), self.scales.shape[1])
        for m, scorer in enumerate(self.scorers):
            probs = scorer.next_probs([state.members[m] for state in states])
            total.addcmul_(probs.index_select(1, self.ids[m]), self.scales[m])
        return total

    def _member_ids(self, word: int) -> Sequence[int]:
        return self._readings[word] if word < UNK else [ids[word] for ids in self._ids]

    def _mix_steps(
        self, word: int, steps: Sequence[tuple[float, int, Any]]
    ) -> tuple[float, int, MixtureState]:
        log_probs, lengths, states = zip(*steps, strict=True)
        word = max(word, UNK)
        terms = [
            own + scales[word] for own, scales in zip(log_probs, self._log_scales, strict=True)
        ]
        top = max(terms)
        if top > -math.inf:
            top += math.log(sum(math.exp(term - top) for term in terms))
        return top, max(lengths), MixtureState(states)


def _reading_ids(member: Member, union: Vocabulary) -> Tensor:
    """`member.ids`, with the member's `token_id` for the words that it lacks."""
    lacking = (member.ids == UNK).nonzero()[1:, 0]  # but for `<unk>` itself
    read = map(member.model.token_id, map(union.words.__getitem__, lacking.tolist()))
    return member.ids.index_copy(0, lacking, torch.tensor(list(read), dtype=torch.long))
