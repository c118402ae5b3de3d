"""The networks that score tags, arcs and labels, after Dozat & Manning (2017)."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, leaky_relu

from depngram_torch.counts.keys import find
from depngram_torch.learning.classifier import commonest, dropout, hashed
from depngram_torch.models.parser.annotation import Inventory
from depngram_torch.models.parser.encoding import EncodedText, TokenBatch
from depngram_torch.models.parser.token_features import DISTANCE_BOUNDS
from depngram_torch.models.parser.vectors import DIMENSIONS
from depngram_torch.runtime.indexing import take

EMBEDDED = ("word", "shape", "decomposed1", "suffix1", "suffix2", "suffix3", "prefix1", "prefix3")
MOST_EMBEDDINGS, FEWEST_OCCURRENCES = 12_000, 4
LAYERS, DROPOUT = 2, 0.25
PROBE_SIZE, PROBE_DROPOUT, PROBE_RATE = 192, 0.4, 0.0007
OFFSETS = 2 * (len(DISTANCE_BOUNDS) + 1)  # buckets of distance on each side; 0 is the root's


def embedded_keys(text: EncodedText) -> Tensor:
    """The sorted keys of the features that are common enough to get an embedding."""
    keys = _keys([text.features[name] for name in EMBEDDED])
    return commonest(keys, MOST_EMBEDDINGS, FEWEST_OCCURRENCES)


def _keys(features: list[Tensor]) -> Tensor:
    return hashed(torch.stack(features, -1), torch.arange(len(EMBEDDED)))


class NetworkScores(NamedTuple):
    tags: Tensor  # [batch, n + 1, tags]
    arcs: Tensor  # [batch, dependent, head]
    label_inputs: Tensor  # [batch, n + 1, 2 * size]: each word as a dependent, and as a head


class Biaffine(nn.Module):
    """Scores of tags, arcs and labels, from the states that a subclass gives its words."""

    def __init__(self, state_size: int, size: int, inventory: Inventory) -> None:
        super().__init__()
        self.size = size
        self.widths = [len(inventory.tags), size, size, OFFSETS, OFFSETS, 2 * size]
        self.output = nn.Linear(state_size, sum(self.widths))
        self.biaffine = nn.Linear(size, size)
        nn.init.zeros_(self.biaffine.weight)
        self.label_offsets = nn.Parameter(torch.zeros(OFFSETS, size))
        self.label_output = nn.Linear(size, len(inventory.labels))

    def states(self, batch: TokenBatch, noise: torch.Generator | None) -> Tensor:
        """[batch, n + 1, state size]."""
        raise NotImplementedError

    def peak_learning_rate(self) -> float:
        return min(0.5 / self.size, 0.01)

    def forward(self, batch: TokenBatch, noise: torch.Generator | None = None) -> NetworkScores:
        """With dropout if it is given a generator, which draws on the CPU for any device."""
        outputs = self.output(self.states(batch, noise)).split(self.widths, 2)
        tags, dependents, heads, to_head, to_dependent, label_inputs = outputs
        arcs = self.biaffine(leaky_relu(dependents, 0.1)) @ leaky_relu(heads, 0.1).transpose(1, 2)
        # Each end also has a score for the arc's side and length, over a prior of 1 / length.
        places = torch.arange(arcs.shape[1])
        offsets = _offsets(places.expand(1, len(places), -1)).to(arcs.device).expand(arcs.shape)
        arcs = arcs + to_head.gather(2, offsets) + to_dependent.gather(2, offsets.mT).mT
        prior = -(places - places[:, None]).abs().clamp(min=1).log() * (places > 0)
        return NetworkScores(tags, arcs + prior.to(arcs), label_inputs)

    def label_scores(self, label_inputs: Tensor, heads: Tensor) -> Tensor:
        """[batch, n + 1, k, labels], for each word under each of its k `heads`."""
        device, (sentences, positions, _) = label_inputs.device, heads.shape
        as_dependent, as_head = label_inputs.chunk(2, 2)
        rows = heads + positions * torch.arange(sentences)[:, None, None]
        hidden = as_dependent[:, :, None] + take(as_head.flatten(0, 1), rows.to(device))
        hidden = hidden + take(self.label_offsets, _offsets(heads).to(device))
        return self.label_output(leaky_relu(hidden, 0.1))


class Network(Biaffine):
    """The BiLSTM."""

    def __init__(self, keys: Tensor, size: int, inventory: Inventory) -> None:
        super().__init__(3 * size, size, inventory)
        self.keys = keys  # they stay on the CPU
        self.embeddings = nn.Parameter(0.05 * torch.randn(len(keys) + 1, size))
        self.dense = nn.Linear(DIMENSIONS + 4, size)
        self.root = nn.Parameter(torch.zeros(size))
        # The two directions are run apart, since packed sequences are slow on a CPU.
        self.forwards, self.backwards = (
            nn.ModuleList(
                nn.LSTM(2 * size if layer else size, size, batch_first=True)
                for layer in range(LAYERS)
            )
            for _ in range(2)
        )

    @classmethod
    def restore(cls, keys: Tensor, inventory: Inventory, weights: Mapping[str, Tensor]) -> Self:
        """It holds `weights` themselves, on their device."""
        with torch.random.fork_rng(devices=[]):
            network = cls(keys.cpu(), len(weights["root"]), inventory)
        network.load_state_dict(weights, assign=True)
        return network

    def states(self, batch: TokenBatch, noise: torch.Generator | None) -> Tensor:
        device, (sentences, positions) = self.root.device, batch.tokens.shape

        def dropout_mask(*shape: int) -> Tensor:
            ones = torch.ones(shape)
            return (ones if noise is None else dropout(ones, DROPOUT, noise)).to(self.root)

        rows = find(self.keys, _keys([batch.feature(name) for name in EMBEDDED])).flatten(0, 1)
        embedded = embedding_bag(
            rows.to(device),
            self.embeddings,
            mode="sum",
            per_sample_weights=dropout_mask(*rows.shape),
        )
        dense = torch.cat([4 * batch.at(batch.text.vectors), batch.at(batch.text.roles)], 2)
        inputs = embedded.unflatten(0, (sentences, positions)) + self.dense(dense.to(self.root))
        inputs = inputs.where(batch.mask[..., None].to(device), self.root)
        states = inputs = inputs * dropout_mask(sentences, 1, self.size)

        places, lengths = torch.arange(positions), batch.lengths[:, None]
        mirror = (lengths - places).where(places <= lengths, places)
        mirror = (mirror + positions * torch.arange(sentences)[:, None]).to(device)
        for forwards, backwards in zip(self.forwards, self.backwards, strict=True):
            from_right = backwards(take(states.flatten(0, 1), mirror))[0]
            states = torch.cat([forwards(states)[0], take(from_right.flatten(0, 1), mirror)], 2)
            states = states * dropout_mask(sentences, 1, 2 * self.size)
        return torch.cat([states, inputs], 2)


class Probe(Biaffine):
    """The same scores straight from a pretrained encoder's vectors, which it standardises."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, vectors: Tensor, inventory: Inventory) -> None:
        super().__init__(vectors.shape[1], PROBE_SIZE, inventory)
        self.root = nn.Parameter(torch.zeros(vectors.shape[1]))
        self.register_buffer("mean", vectors.mean(0))
        self.register_buffer("deviation", vectors.std(0, correction=0).clamp(min=1e-3))

    @classmethod
    def restore(cls, inventory: Inventory, weights: Mapping[str, Tensor]) -> Self:
        with torch.random.fork_rng(devices=[]):
            probe = cls(weights["mean"][None], inventory)
        probe.load_state_dict(weights, assign=True)
        return probe

    def peak_learning_rate(self) -> float:
        return PROBE_RATE

    def states(self, batch: TokenBatch, noise: torch.Generator | None) -> Tensor:
        states = (batch.at(batch.text.pretrained).to(self.root) - self.mean) / self.deviation
        states = states.where(batch.mask[..., None].to(states.device), self.root)
        if noise is None:
            return states
        mask = dropout(torch.ones(len(states), 1, states.shape[2]), PROBE_DROPOUT, noise)
        return states * mask.to(states)


def _offsets(heads: Tensor) -> Tensor:
    """The bucket of each arc's side and length, from [batch, dependent, k] heads."""
    offset = heads - torch.arange(heads.shape[1])[:, None]
    return (2 * torch.bucketize(offset.abs(), DISTANCE_BOUNDS) + (offset > 0)) * (heads > 0)
