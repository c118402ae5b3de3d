"""The network's side of scoring word by word. Each call works on many columns at once."""

from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import BOS
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.hybrids.columns import Column, ColumnScorer
from depngram_torch.hybrids.ngram_terms import WordNgrams
from depngram_torch.learning.softmax import Pairs
from depngram_torch.models.hybrid_neural.network import Network
from depngram_torch.runtime.indexing import take


class _Vectors(NamedTuple):
    """A column's `vectors`."""

    f: Tensor | None
    g: Tensor
    memory: Tensor


class _Mixture(NamedTuple):
    """A `Column.mixture`: p(word | h) = shares[h] p_dep + (1 - shares[h]) Σ_d scales[d] part_d."""

    scales: list[float]
    shares: list[float]
    ngram_shares: list[float]  # 1 - shares, which a subtraction could round to 0


class _Stacked(NamedTuple):
    """Columns as a batch with one position. Its heads run back from the last word to `<s>`, which
    also pads them."""

    f: Tensor | None  # [columns, heads, size]
    g: Tensor  # [columns, 1, size]
    pairs: Pairs
    heads: list[list[Column]]
    counts: list[int]

    def unpadded(self, by_pair: Tensor) -> list[list[float]]:
        """A [heads, columns] tensor as a list for each column, with `<s>` first."""
        rows = by_pair.T.tolist()
        return [row[count - 1 :: -1] for row, count in zip(rows, self.counts, strict=True)]


class NeuralScorer(ColumnScorer):
    """`Network.forward` for one word at a time."""

    batched = True

    def __init__(self, network: Network, ngrams: BackoffModel, owner: int) -> None:
        super().__init__([WordNgrams(ngrams)], network.settings.window, owner)
        self.network = network
        with torch.no_grad():
            self.output = network.softmax(network.vectors)

    @torch.no_grad()
    def prepare(self, columns: Sequence[Column]) -> list[list[float]]:
        self._read([column for column in columns if column.previous is None])
        self._read([column for column in columns if column.previous is not None])
        f, g, pairs, heads, _ = stacked = self._stacked(columns)
        masses = g.new_tensor([self.masses(column.ngrams) for column in columns])
        positions = torch.tensor([[head.position for head in row] for row in heads]).to(self.device)
        first, distances = self.output.first_choice(g), (positions[:, :1] + 1 - positions).T
        gate_input = self.network.gate_input(f, g, first, masses.T[:, None], pairs, distances)
        (scales,), stops, weights = self.network.decide(gate_input, pairs)
        scales = scales / (scales * masses).sum(1, keepdim=True)
        shares = (stacked.unpadded((sign * weights.double()).sigmoid()) for sign in (1, -1))
        for column, *fields in zip(columns, scales.tolist(), *shares, strict=True):
            column.mixture = _Mixture(*fields)
        return stacked.unpadded(stops.double().sigmoid())

    @torch.no_grad()
    def word_probs(
        self, columns: Sequence[Column], words: Sequence[int], parts: Sequence[list[float]]
    ) -> list[list[float]]:
        f, g, pairs, _, _ = stacked = self._stacked(columns)
        rows, log_shares = self.network.rows_of(torch.tensor(words, device=self.device))
        log_probs = self.output.log_probs(f, g, self.output.first_choice(g), rows[:, None], pairs)
        by_network, found = stacked.unpadded((log_probs + log_shares).double().exp()), []
        for column, by_order, by_head in zip(columns, parts, by_network, strict=True):
            scales, shares, ngram_shares = column.mixture
            ngram, shared = (
                sum(map(mul, scales, by_order)),
                zip(shares, by_head, ngram_shares, strict=True),
            )
            found.append([share * prob + rest * ngram for share, prob, rest in shared])
        return found

    @torch.no_grad()
    def mixed_probs(self, columns: Sequence[Column]) -> Tensor:
        f, g, pairs, _, _ = self._stacked(columns)
        weights = np.zeros((len(pairs.heads), len(columns)))
        by_ngrams = []
        for number, column in enumerate(columns):
            shares = list(map(mul, column.head_probs, column.mixture.shares))
            weights[: len(shares), number] = shares[::-1]
            left = sum(map(mul, column.head_probs, column.mixture.ngram_shares))
            by_ngrams.append(left * self.ngram_distribution(column.ngrams, column.mixture.scales))
        by_head = torch.from_numpy(weights).to(g)[..., None]
        by_row = self.output.distributions(g[:, 0]).exp_()
        by_row *= by_head.sum(0) if f is None else by_head[0]
        if f is not None:
            for head in range(1, len(by_head)):
                by_row.addcmul_(
                    self.output.distributions(g[:, 0] + f[:, head]).exp_(), by_head[head]
                )
        words = torch.arange(len(by_ngrams[0]), device=self.device)
        rows, log_shares = self.network.rows_of(words)
        probs = take(by_row.T, rows).T * log_shares.exp() + torch.from_numpy(
            np.stack(by_ngrams)
        ).to(g)
        probs[:, BOS] = 0
        return probs

    def _read(self, columns: list[Column]) -> None:
        """Run the network over each column's last word. All have a previous column, or none has."""
        if not columns:
            return
        recent = torch.tensor([self._recent(column) for column in columns], device=self.device)
        earlier = [column.previous.vectors.memory for column in columns if column.previous]
        f, g, memory = self.network.step(recent, torch.stack(earlier) if earlier else None)
        for row, column in enumerate(columns):
            # Copies, since a view would keep alive the vectors of all the columns of its batch.
            own = None if f is None else f[row].clone()
            column.vectors = _Vectors(own, g[row].clone(), memory[row].clone())

    def _recent(self, column: Column) -> list[int]:
        """The last `model.context` words; the one at position 0 pads them."""
        words = []
        for _ in range(self.network.settings.context):
            words.append(column.word)
            column = column.previous or column
        return words[::-1]

    def _stacked(self, columns: Sequence[Column]) -> _Stacked:
        heads = [self.heads(column)[::-1] for column in columns]
        counts = list(map(len, heads))
        most = max(counts)
        heads = [row + row[-1:] * (most - len(row)) for row in heads]
        g, f = torch.stack([column.vectors.g for column in columns])[:, None], None
        if self.network.settings.head:
            f = torch.stack([head.vectors.f for row in heads for head in row]).view(
                len(g), most, -1
            )
        places = torch.arange(most, device=self.device)
        return _Stacked(f, g, Pairs(places, 0 * places, places.clamp(max=1)), heads, counts)
