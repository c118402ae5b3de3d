"""The network that gives the chart's factors.

It reads the words into two vectors a position: g, which predicts the next word, and f, which the
word adds to g as the head of a later one. A gate then mixes that prediction with the N-gram model.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from depngram_torch.chart.planned.executor import log_totals
from depngram_torch.chart.planned.plan import plan_for
from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.hybrids.batches import NgramBatch
from depngram_torch.hybrids.gate_features import LARGEST_LOGIT, context_features
from depngram_torch.hybrids.pairs import chart_rows, pairs_of
from depngram_torch.learning.dropout import ByteDropout
from depngram_torch.learning.softmax import ClassSoftmax, Pairs
from depngram_torch.models.hybrid_neural.settings import NeuralSettings
from depngram_torch.runtime.indexing import take

FURTHEST = 12  # heads further back than this share one distance
GATE_SIZE = 32


class GateInput(NamedTuple):
    """What the stops and the mixture's weights are made from."""

    hidden: Tensor  # [position, batch, GATE_SIZE]
    of_heads: Tensor | None  # [pairs, batch, 2]: what the head and its distance add to the logits


class Network(nn.Module, ABC):
    """All but the reading of the words, which is a subclass's."""

    further_features: ClassVar[int] = 0  # that `gate_features` adds to the N-gram model's

    def __init__(self, settings: NeuralSettings, rows: int) -> None:
        super().__init__()
        assert settings.size is not None and settings.dropout is not None
        self.settings, size, order = settings, settings.size, settings.order
        self.softmax = ClassSoftmax(rows, size)
        self.vectors = nn.Parameter(0.1 * torch.randn(self.softmax.rows, size))  # in and out
        self.dropout = ByteDropout(settings.dropout)
        self.add_layers(size)
        # For each position: the scales of the N-gram's orders, then the two logits below.
        self.context_gate = nn.Linear(size, GATE_SIZE)
        self.ngram_gate = nn.Linear(2 * (order - 1) + self.further_features, GATE_SIZE)
        self.gate = nn.Linear(GATE_SIZE, order + 4)
        if settings.head:
            # A stop logit and the dependency term's weight, for each valence or each distance.
            self.head_logits = nn.Linear(size, 4)
            self.distance_logits = nn.Parameter(torch.zeros(FURTHEST, 2))

    @classmethod
    @abstractmethod
    def untrained(cls, settings: NeuralSettings, words: Sequence[str], corpus: Corpus) -> Self:
        """A network that predicts the unigram distribution of `corpus`."""

    @abstractmethod
    def add_layers(self, size: int) -> None:
        """Make the layers of `read`. Without a head, g takes over the parameters of f."""

    @abstractmethod
    def read(self, words: Tensor) -> tuple[Tensor | None, Tensor]:
        """f and g after each of the [batch, position] `words` but the last."""

    @abstractmethod
    def step(self, recent: Tensor, memory: Tensor | None) -> tuple[Tensor | None, Tensor, Tensor]:
        """`read` for one more word: [batch, size] f and g, and the memory for the next step.

        `recent` is [batch, context] and ends with that word. Before the first, `memory` is None.
        """

    def rows_of(self, words: Tensor) -> tuple[Tensor, Tensor]:
        """Each word's row of the embeddings, and ln p(word | row)."""
        return words, self.vectors.new_zeros(words.shape)

    def gate_features(self, masses: Tensor, first_choice: Tensor) -> Tensor:
        """[features, position, batch]"""
        return context_features(masses)

    def forward(self, batch: NgramBatch) -> Tensor:
        """The chart's input."""
        return self.mix(batch, *self.predict(batch))

    def log_likelihood(self, batch: NgramBatch, factors: Tensor) -> Tensor:
        """Σ ln P(S) over the batch, from the chart's input."""
        plan = plan_for(self.settings.grammar(batch.length), factors.device)
        return log_totals(plan, factors, batch.lengths).sum()

    def predict(self, batch: NgramBatch) -> tuple[Tensor, GateInput]:
        """[pairs, batch]: ln p(word | head, previous words) by the network alone."""
        pairs, distances = _pairs(self.settings.grammar(batch.length), self.vectors.device)
        output, (f, g) = self.softmax(self.vectors), self.read(batch.tokens.T)
        rows, log_shares = self.rows_of(batch.tokens[1:])
        first = output.first_choice(g)
        log_probs = output.log_probs(f, g, first, rows.T, pairs) + take(log_shares, pairs.contexts)
        return log_probs, self.gate_input(f, g, first, batch.masses[:, 1:], pairs, distances)

    def mix(self, batch: NgramBatch, dependency: Tensor, gate_input: GateInput) -> Tensor:
        """The chart's input: word m is drawn from the N-gram's orders or the dependency term."""
        grammar = self.settings.grammar(batch.length)
        pairs, _ = _pairs(grammar, dependency.device)
        scales, stop, weight = self.decide(gate_input, pairs)
        parts, masses = (terms[:, 1:].permute(1, 2, 0) for terms in (batch.parts, batch.masses))
        ngram = take(((scales * parts).sum(2) / (scales * masses).sum(2)).log(), pairs.contexts)
        log_words = torch.logaddexp(dependency + logsigmoid(weight), ngram + logsigmoid(-weight))
        if self.training and self.settings.ngram_dropout:
            # Else the gate turns from the untrained network, which then gets no gradient.
            alone = torch.rand(len(batch.rows), device=stop.device) < self.settings.ngram_dropout
            log_words = torch.where(alone, dependency, log_words)
        return chart_rows(grammar, log_words, logsigmoid(stop), logsigmoid(-stop))

    def gate_input(
        self,
        f: Tensor | None,
        g: Tensor,
        first_choice: Tensor,
        masses: Tensor,
        pairs: Pairs,
        distances: Tensor,
    ) -> GateInput:
        """`masses` are [order, position, batch], and the heads' `distances` [pairs, batch or 1]."""
        features = self.gate_features(masses, first_choice)
        hidden = self.context_gate(g).transpose(0, 1) + self.ngram_gate(features.permute(1, 2, 0))
        if f is None:
            return GateInput(hidden.tanh(), None)
        of_heads = _by_valence(self.head_logits(f).transpose(0, 1), pairs.heads, pairs.later)
        of_distances = take(self.distance_logits, distances.clamp(max=FURTHEST) - 1)
        return GateInput(hidden.tanh(), of_heads + of_distances)

    def decide(self, gate_input: GateInput, pairs: Pairs) -> tuple[Tensor, Tensor, Tensor]:
        """The orders' scales, [position, batch, order]; and two [pairs, batch] logits: that the
        head stops, and that its word is drawn from the dependency term."""
        gate = self.gate(gate_input.hidden)
        logits = _by_valence(gate[..., -4:], pairs.contexts, pairs.later * self.settings.head)
        if gate_input.of_heads is not None:
            logits = logits + gate_input.of_heads
        scales = gate[..., :-4].clamp(-LARGEST_LOGIT, LARGEST_LOGIT).softmax(2)
        return scales, logits[..., 0], logits[..., 1]


@lru_cache(maxsize=128)
def _pairs(grammar: RightEdge, device: torch.device) -> tuple[Pairs, Tensor]:
    """The chart's pairs, and their distances as [pairs, 1]."""
    heads, words, later = pairs_of(grammar, device)
    with torch.inference_mode(False):
        return Pairs(heads, words - 1, later), (words - heads)[:, None]


def _by_valence(logits: Tensor, positions: Tensor, valence: Tensor) -> Tensor:
    """[pairs, batch, 2], from [position, batch, 2 valences × 2]."""
    return take(logits.unflatten(2, (2, 2)).transpose(1, 2).flatten(0, 1), 2 * positions + valence)
