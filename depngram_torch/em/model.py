"""A dependency N-gram model: `depngram`, `depngram_kn` and `pdg` differ only in their numbers."""

from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from depngram_torch.chart.planned.plan import plan_for
from depngram_torch.chart.planned.projective import (
    LEFT,
    RIGHT,
    ROOT,
    Direction,
    Projective,
    forbidden,
    side_and_valence,
)
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import EOS, Vocabulary
from depngram_torch.counts.interpolated import Parameters, over_valences
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.charted import ChartModel
from depngram_torch.em.factors import Factors, ngram_factors, ngram_log_probs
from depngram_torch.em.indexing import make_batches
from depngram_torch.em.sampling import draw_trees
from depngram_torch.protocol.inspection import ListingDependents, ListingPatterns, Pattern, Side
from depngram_torch.protocol.learner import Learner, StateDict
from depngram_torch.protocol.model import ModelSettings, Stored, Text
from depngram_torch.protocol.sampling import Draws, Sampling
from depngram_torch.settings import within
from depngram_torch.text.preprocessing import Preprocessing

# By order: about the longest sentence whose chart has ten million terms.
LENGTH_LIMITS = {2: 256, 3: 72, 4: 36, 5: 26, 6: 20, 7: 18, 8: 16}


@dataclass(frozen=True)
class DependencySettings(ModelSettings):
    order: int = 2
    direction: Direction = "both"

    def __post_init__(self) -> None:
        within("model.order", self.order, min(LENGTH_LIMITS), max(LENGTH_LIMITS))

    def length_limit(self) -> int:
        return LENGTH_LIMITS[self.order]

    def grammar(self, length: int) -> Projective:
        return Projective(length, self.order, self.direction, stops=True)

    def named_weights(self, weights: Tensor) -> dict[str, float]:
        """The tuned weights, for `metrics.json` and TensorBoard."""
        return {}


C = TypeVar("C", bound=DependencySettings)

SIDES: tuple[Side, Side] = ("left", "right")


class DependencyModel(ChartModel[C], ListingDependents[C], ListingPatterns[C]):
    def __init__(
        self,
        settings: C,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        parameters: Parameters,
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.parameters = parameters
        self.device = parameters.floor.device

    @classmethod
    def trained(cls, learner: Learner[C], result: StateDict) -> Self:
        text = learner.data.vocabulary, learner.data.preprocessing
        return cls(learner.settings, *text, Parameters.from_tensors(result))

    def batches(self, corpus: Corpus) -> list[IndexedBatch]:
        return make_batches(corpus, torch.arange(len(corpus)), self.settings.grammar, self.device)

    def chart_input(self, batch: IndexedBatch) -> tuple[Factors, Tensor]:
        factors = ngram_factors(self.settings.grammar(batch.length), self.device)
        batch = factors.look_up(self.parameters.table, batch)
        gathered = self.parameters.estimate.at(batch.events, batch.contexts)
        return factors, ngram_log_probs(factors, gathered, self.parameters.floor, batch.tokens)

    def dependents(self, head: str | None, side: Side) -> Tensor | None:
        grammar = self.settings.grammar(1)
        firsts = [
            int(side_and_valence(SIDES.index(side), later)) for later in range(1 + grammar.valence)
        ]
        history = [
            torch.tensor(elements, device=self.device)[:, None]
            for elements in (
                ([ROOT], [EOS]) if head is None else (firsts, [self.vocabulary.id(head)])
            )
        ]
        if bool(forbidden(history[0], grammar.direction).any()):
            return None
        outcomes = torch.arange(len(self.vocabulary), device=self.device)
        first, *later = self.parameters.next_probs(history, outcomes, grammar.direction).cpu()
        return over_valences(first, later[0]) if later else first

    def patterns(self, phrase: Text) -> list[Pattern]:
        sentence = self._read_phrase(phrase)
        full = self.settings.grammar(len(sentence))
        grammar = Projective(len(sentence), min(full.order, len(sentence)), full.direction)
        firsts, ancestors, dependent = grammar.describe(
            plan_for(grammar, torch.device("cpu")).factors
        )
        over_words = ancestors[-1] > 0
        positions = torch.stack([dependent, *ancestors])[:, over_words] - 1
        sides = torch.where(positions[:-1] < positions[1:], LEFT, RIGHT)
        ids = self.vocabulary.encode_sentences([sentence]).ids[positions].to(self.device)
        history = [firsts[over_words].to(self.device), ids[1], *(2 * ids[2:] + sides[1:].to(ids))]
        probs = self.parameters.next_probs(history, ids[0], grammar.direction)
        found = [
            Pattern(tuple(sentence.words[i] for i in chain), tuple(SIDES[s] for s in turns), p)
            for chain, turns, p in zip(
                positions.T.tolist(), sides.T.tolist(), probs.tolist(), strict=True
            )
        ]
        return sorted(found, key=lambda pattern: -pattern.probability)

    def summary(self) -> dict[str, Any]:
        weights = self.settings.named_weights(self.parameters.weights)
        return {"parameters": self.parameters.count(), "weights": weights}

    def tensors(self) -> dict[str, Tensor]:
        return self.parameters.tensors()

    @classmethod
    def restore(cls, stored: Stored[C]) -> Self:
        parameters = Parameters.from_tensors(stored.tensors)
        return cls(stored.settings, stored.vocabulary, stored.preprocessing, parameters)


class StoppingModel(DependencyModel[C], Sampling[C]):
    """A model with stop probabilities. Its trees are finite, so it can draw sentences."""

    def _draws(self, seed: int, max_length: int) -> Draws:
        return draw_trees(self.parameters, self.settings.grammar(max_length), seed)
