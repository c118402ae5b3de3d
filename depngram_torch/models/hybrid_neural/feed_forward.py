"""The network of `model.lstm=false`."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS
from depngram_torch.learning.rare_words import word_counts
from depngram_torch.models.hybrid_neural.network import Network
from depngram_torch.models.hybrid_neural.settings import NeuralSettings
from depngram_torch.runtime.indexing import take


class FeedForwardNetwork(Network):
    """f sees the head word alone, and g the last `model.context` words."""

    @classmethod
    def untrained(cls, settings: NeuralSettings, words: Sequence[str], corpus: Corpus) -> Self:
        network = cls(settings, len(words))
        network.softmax.start_at(word_counts(corpus, len(words)))
        return network

    def add_layers(self, size: int) -> None:
        head, context = self.settings.head, self.settings.context
        width = 2 * size if head else 2 * size + 2 * size // (context + 1)
        self.g = self._layers(context * size, width, size)
        self.f = self._layers(size, size, size) if head else None

    def _layers(self, inputs: int, width: int, size: int) -> nn.Sequential:
        return nn.Sequential(
            nn.Linear(inputs, width), nn.GELU(), self.dropout, nn.Linear(width, size)
        )

    def read(self, words: Tensor) -> tuple[Tensor | None, Tensor]:
        context, length = self.settings.context, words.shape[1]
        padded = self.dropout(take(self.vectors, pad(words, (context, 0), value=BOS)))
        g = self.g(torch.cat([padded[:, k : k + length] for k in range(context)], dim=2))
        return None if self.f is None else self.f(padded[:, context:])[:, :-1], g[:, 1:]

    def step(self, recent: Tensor, memory: Tensor | None) -> tuple[Tensor | None, Tensor, Tensor]:
        embedded = take(self.vectors, recent)
        g = self.g(embedded.flatten(1))
        return None if self.f is None else self.f(embedded[:, -1]), g, g[:, :0]
