"""A dependency N-gram model: `depngram`, `depngram_kn` and `pdg` differ only in their numbers."""

from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from depngram_torch.chart.projective import LEFT, RIGHT, ROOT_SLOT, Projective, slot
from depngram_torch.models.base import Draws, Pattern, Side, Stored, Text
from depngram_torch.models.dependency.batching import batches_of
from depngram_torch.models.dependency.charted import ChartModel
from depngram_torch.models.dependency.parameters import Parameters, over_valences
from depngram_torch.models.dependency.sampling import draw_trees
from depngram_torch.models.dependency.settings import ChainSettings
from depngram_torch.models.dependency.shapes import Shape, chains_for, forbidden
from depngram_torch.models.learner import Learner, State
from depngram_torch.text.batches import Batch
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.vocabulary import EOS, Vocabulary

C = TypeVar("C", bound=ChainSettings)

SIDES: tuple[Side, Side] = ("left", "right")


class DependencyModel(ChartModel[C]):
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
    def trained(cls, learner: Learner[C], result: State) -> Self:
        text = learner.data.vocabulary, learner.data.preprocessing
        return cls(learner.settings, *text, Parameters.from_tensors(result))

    def batches(self, corpus: Corpus) -> list[Batch]:
        return batches_of(corpus, torch.arange(len(corpus)), self.settings.grammar, self.device)

    def chart_input(self, batch: Batch) -> tuple[Shape, Tensor]:
        chains = chains_for(self.settings.grammar(batch.length), self.device)
        found = chains.layout.look_up(self.parameters.table, batch)
        gathered = chains.layout.gather(self.parameters.estimate, found)
        return chains, chains.log_factors(gathered, self.parameters.floor, batch["tokens"])

    def _draws(self, seed: int, max_length: int) -> Draws:
        return draw_trees(self.parameters, self.settings.grammar(max_length), seed)

    def dependents(self, head: str | None, side: Side) -> Tensor | None:
        grammar = self.settings.grammar(1)
        slots = [int(slot(SIDES.index(side), later)) for later in range(1 + grammar.valence)]
        history = [
            torch.tensor(symbols, device=self.device)[:, None]
            for symbols in (
                ([ROOT_SLOT], [EOS]) if head is None else (slots, [self.vocabulary.id(head)])
            )
        ]
        if bool(forbidden(history[0], grammar.direction).any()):
            return None
        outcomes = torch.arange(len(self.vocabulary), device=self.device)
        first, *later = self.parameters.next_probs(history, outcomes, grammar.direction).cpu()
        return over_valences(first, later[0]) if later else first

    def patterns(self, phrase: Text) -> list[Pattern]:
        sentence = self.read_phrase(phrase)
        full = self.settings.grammar(len(sentence))
        grammar = Projective(len(sentence), min(full.order, len(sentence)), full.direction)
        chains = chains_for(grammar, torch.device("cpu"))
        slots, ancestors, dependent = grammar.describe(chains.plan.factors)
        over_words = ancestors[-1] > 0
        positions = torch.stack([dependent, *ancestors])[:, over_words] - 1
        sides = torch.where(positions[:-1] < positions[1:], LEFT, RIGHT)
        ids = self.vocabulary.encode_sentences([sentence]).ids[positions].to(self.device)
        history = [slots[over_words].to(self.device), ids[1], *(2 * ids[2:] + sides[1:].to(ids))]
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
