"""The default network, which reads the sentence with an LSTM."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS
from depngram_torch.learning.dropout import ByteDropout
from depngram_torch.learning.output_classes import rows_by_class
from depngram_torch.learning.rare_words import shared_rows, word_counts
from depngram_torch.models.hybrid_neural.network import Network
from depngram_torch.models.hybrid_neural.settings import NeuralSettings
from depngram_torch.runtime.indexing import take, total_by


class LstmNetwork(Network):
    """f and g are linear in an LSTM's state, and in the last words' vectors."""

    further_features = 1

    word_rows: Tensor
    log_shares: Tensor

    def __init__(self, settings: NeuralSettings, word_rows: Tensor, log_shares: Tensor) -> None:
        super().__init__(settings, int(word_rows.max()) + 1)
        self.register_buffer("word_rows", word_rows)
        self.register_buffer("log_shares", log_shares)

    @classmethod
    def untrained(cls, settings: NeuralSettings, words: Sequence[str], corpus: Corpus) -> Self:
        counts = word_counts(corpus, len(words))
        rows, log_shares = shared_rows(words, counts)
        network = cls(settings, rows_by_class(corpus, rows), log_shares)
        network.softmax.start_at(total_by(network.word_rows, counts, network.softmax.words))
        return network

    def add_layers(self, size: int) -> None:
        self.lstm = nn.LSTM(size, size, batch_first=True)
        self.from_state = nn.Linear(size, size)
        self.from_word = nn.Linear(size, size)  # f; or with no head, a further term of g
        self.context_scales = nn.Parameter(torch.zeros(self.settings.context, size))
        self.output_dropout = ByteDropout((self.settings.dropout or 0) / 2)

    def rows_of(self, words: Tensor) -> tuple[Tensor, Tensor]:
        return take(self.word_rows, words), take(self.log_shares, words)

    def gate_features(self, masses: Tensor, first_choice: Tensor) -> Tensor:
        confidence = (first_choice.detach().amax(2).T[None] + 1) / 2
        return torch.cat([super().gate_features(masses, first_choice), confidence])

    def read(self, words: Tensor) -> tuple[Tensor | None, Tensor]:
        before = self.settings.context - 1
        rows = take(self.word_rows, pad(words[:, :-1], (before, 0), value=BOS))
        embedded = self.dropout(take(self.vectors, rows))
        recent = [embedded[:, k : k + words.shape[1] - 1] for k in range(before + 1)]
        return self._outputs(self.dropout(self.lstm(recent[-1])[0]), recent)

    def step(self, recent: Tensor, memory: Tensor | None) -> tuple[Tensor | None, Tensor, Tensor]:
        embedded = list(take(self.vectors, take(self.word_rows, recent.T)))
        before = (torch.zeros_like(embedded[0]),) * 2 if memory is None else memory.chunk(2, 1)
        # The cell alone: for one step, `nn.LSTM` spends longer on laying out its weights.
        state, cell = torch.lstm_cell(embedded[-1], before, *self.lstm.parameters())
        return *self._outputs(state, embedded), torch.cat([state, cell], 1)

    def _outputs(self, states: Tensor, recent: list[Tensor]) -> tuple[Tensor | None, Tensor]:
        g = self.from_state(states)
        for scales, embedded in zip(self.context_scales, recent, strict=True):
            g = g.addcmul(scales, embedded)
        f = self.from_word(states + recent[-1])
        drop = self.output_dropout
        return (drop(f), drop(g)) if self.settings.head else (None, drop(g + f))
