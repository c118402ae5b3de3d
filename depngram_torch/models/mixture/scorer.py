"""A mixture, word by word: each member keeps its own state."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from depngram_torch.models.mixture.members import Member
from depngram_torch.protocol.word_scorer import WordScorer


class MixtureState(NamedTuple):
    members: tuple[Any, ...]


class MixtureScorer(WordScorer[MixtureState]):
    state_type = MixtureState

    def __init__(self, members: Sequence[Member], weights: Tensor) -> None:
        self.scorers = [member.model.word_scorer for member in members]
        self.batched = any(scorer.batched for scorer in self.scorers)
        self.order = max(scorer.order for scorer in self.scorers)
        self.device = self.scorers[0].device
        # [members, union]: each word's id in each member, and ln(weight * share).
        ids = torch.stack([member.ids for member in members])
        log_scales = torch.stack([member.log_shares for member in members]) + weights.log()[:, None]
        self.ids, self.scales = ids.to(self.device), log_scales.exp().to(self.device)
        # A memoryview gives plain numbers, far faster than a tensor does.
        self._ids = [row.data for row in ids.numpy()]
        self._log_scales = [row.data for row in log_scales.numpy()]

    def start(self, bos: bool) -> MixtureState:
        return MixtureState(tuple(scorer.start(bos) for scorer in self.scorers))

    def owns(self, state: object) -> bool:
        return (
            isinstance(state, MixtureState)
            and len(state.members) == len(self.scorers)
            and all(s.owns(own) for s, own in zip(self.scorers, state.members, strict=True))
        )

    def step(self, state: MixtureState, word: int) -> tuple[float, int, MixtureState]:
        members = zip(self.scorers, state.members, self._ids, strict=True)
        return self._mix_steps(word, [scorer.step(own, ids[word]) for scorer, own, ids in members])

    def steps(
        self, states: Sequence[MixtureState], words: Sequence[int]
    ) -> list[tuple[float, int, MixtureState]]:
        found = [
            scorer.steps([state.members[m] for state in states], [ids[word] for word in words])
            for m, (scorer, ids) in enumerate(zip(self.scorers, self._ids, strict=True))
        ]
        return list(map(self._mix_steps, words, zip(*found, strict=True)))

    def next_probs(self, states: Sequence[MixtureState]) -> Tensor:
        total = self.scales.new_zeros(len(states), self.scales.shape[1])
        for m, scorer in enumerate(self.scorers):
            probs = scorer.next_probs([state.members[m] for state in states])
            total.addcmul_(probs.index_select(1, self.ids[m]), self.scales[m])
        return total

    def _mix_steps(
        self, word: int, steps: Sequence[tuple[float, int, Any]]
    ) -> tuple[float, int, MixtureState]:
        log_probs, lengths, states = zip(*steps, strict=True)
        terms = [
            own + scales[word] for own, scales in zip(log_probs, self._log_scales, strict=True)
        ]
        top = max(terms)
        if top > -math.inf:
            top += math.log(sum(math.exp(term - top) for term in terms))
        return top, max(lengths), MixtureState(states)
