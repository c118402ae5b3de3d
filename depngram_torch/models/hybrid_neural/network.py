"""The network that gives the chart's factors from embeddings, and its `model.*` keys."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from depngram_torch.counts.keys import take
from depngram_torch.models.hybrid.factors import chart_rows, ngram_features, pairs_of
from depngram_torch.models.hybrid.model import HybridSettings
from depngram_torch.models.hybrid_neural.softmax import ClassSoftmax
from depngram_torch.settings import at_least, within
from depngram_torch.text.batches import Batch
from depngram_torch.text.vocabulary import BOS


@dataclass(frozen=True)
class NeuralSettings(HybridSettings):
    folds: int = 10
    head: bool = True
    size: int = 192
    context: int = 2
    dropout: float = 0.3
    learning_rate: float = 0.004
    weight_decay: float = 0.1
    batch_words: int = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        at_least("model.size", self.size, 1)
        at_least("model.context", self.context, 1)
        within("model.dropout", self.dropout, 0, 0.99)
        within("model.learning_rate", self.learning_rate, 0, 1)
        within("model.weight_decay", self.weight_decay, 0, 10)
        at_least("model.batch_words", self.batch_words, 1)


FURTHEST = 12  # heads further back than this share one distance
GATE_SIZE = 32


class ByteDropout(nn.Module):
    """Dropout from one random byte a value. `nn.Dropout` is five times as slow on a CPU."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.dropped = min(round(256 * rate), 255)

    def forward(self, values: Tensor) -> Tensor:
        if not self.training:
            return values
        draws = values.new_empty(values.numel() // 8 + 1, dtype=torch.long).random_(-(2**63), None)
        chance = draws.view(torch.uint8)[: values.numel()].view(values.shape).to(values.dtype)
        return values * chance.ge_(self.dropped).mul_(256 / (256 - self.dropped))


class Network(nn.Module):
    """Word m is drawn from the N-gram's orders and the dependency term, mixed as in `hybrid`."""

    def __init__(self, settings: NeuralSettings, words: int) -> None:
        super().__init__()
        size, order = settings.size, settings.order
        self.context, self.grammar = settings.context, settings.grammar
        self.softmax = ClassSoftmax(words, size)
        self.vectors = nn.Parameter(0.1 * torch.randn(self.softmax.rows, size))  # in and out
        self.dropout = ByteDropout(settings.dropout)
        # Without a head, g takes over the parameters that f would have had.
        width = 2 * size if settings.head else 2 * size + 2 * size // (self.context + 1)
        self.g = self._layers(self.context * size, width, size)
        self.f = self._layers(size, size, size) if settings.head else None
        # For each position: the scales of the N-gram's orders, then the two logits below.
        self.context_gate = nn.Linear(size, GATE_SIZE)
        self.ngram_gate = nn.Linear(2 * (order - 1), GATE_SIZE)
        self.gate = nn.Linear(GATE_SIZE, order + 4)
        if settings.head:
            # A stop logit and the dependency term's weight, for each valence or each distance.
            self.head_logits = nn.Linear(size, 4)
            self.distance_logits = nn.Parameter(torch.zeros(FURTHEST, 2))

    def _layers(self, inputs: int, width: int, size: int) -> nn.Sequential:
        return nn.Sequential(
            nn.Linear(inputs, width), nn.GELU(), self.dropout, nn.Linear(width, size)
        )

    def forward(self, batch: Batch) -> Tensor:
        log_words, stop_logits = self.decisions(batch)
        grammar = self.grammar(batch.length)
        return chart_rows(grammar, log_words, logsigmoid(stop_logits), logsigmoid(-stop_logits))

    def decisions(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """[pairs, batch]: ln p(word m | head h, the words before m), and h's logit for stopping."""
        heads, words, later = pairs_of(self.grammar(batch.length), self.vectors.device)
        tokens = batch.tokens.T
        size = tokens.shape[1]
        padded = self.dropout(take(self.vectors, pad(tokens, (self.context, 0), value=BOS)))
        g = self.g(torch.cat([padded[:, k : k + size] for k in range(self.context)], dim=2))
        f = None if self.f is None else self.f(padded[:, self.context :])
        by_pair = self.softmax(self.vectors, f, g, tokens).flatten(1).T
        dependency = take(by_pair, heads * size + words)

        parts, masses = batch.parts.permute(1, 2, 0), batch.masses.permute(1, 2, 0)
        features = ngram_features(batch.masses).permute(1, 2, 0)
        gate = self.gate(
            torch.tanh(self.context_gate(g).transpose(0, 1) + self.ngram_gate(features))
        )
        scales = gate[..., :-4].softmax(2)  # [position, batch, order]
        ngram = take(((scales * parts).sum(2) / (scales * masses).sum(2)).log(), words)

        def by_valence(logits: Tensor, positions: Tensor, valence: Tensor) -> Tensor:
            return take(
                logits.unflatten(2, (2, 2)).transpose(1, 2).flatten(0, 1), 2 * positions + valence
            )

        logits = by_valence(gate[..., -4:], words, later * (f is not None))
        if f is not None:
            distance = (words - heads).clamp(max=FURTHEST) - 1
            logits = logits + take(self.distance_logits, distance)[:, None]
            logits = logits + by_valence(self.head_logits(f).transpose(0, 1), heads, later)
        stop, weight = logits.unbind(2)
        return torch.logaddexp(dependency + logsigmoid(weight), ngram + logsigmoid(-weight)), stop
