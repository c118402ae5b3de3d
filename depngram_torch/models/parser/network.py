"""A small BiLSTM that scores tags, arcs and labels, after Dozat & Manning (2017)."""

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


class Network(nn.Module):
    def __init__(self, keys: Tensor, size: int, inventory: Inventory) -> None:
        super().__init__()
        self.keys, self.size = keys, size  # the keys stay on the CPU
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
        self.widths = [len(inventory.tags), size, size, OFFSETS, OFFSETS, 2 * size]
        self.output = nn.Linear(3 * size, sum(self.widths))
        self.biaffine = nn.Linear(size, size)
        nn.init.zeros_(self.biaffine.weight)
        self.label_offsets = nn.Parameter(torch.zeros(OFFSETS, size))
        self.label_output = nn.Linear(size, len(inventory.labels))

    @classmethod
    def restore(cls, keys: Tensor, inventory: Inventory, weights: Mapping[str, Tensor]) -> Self:
        """It holds `weights` themselves, on their device."""
        with torch.random.fork_rng(devices=[]):
            network = cls(keys.cpu(), len(weights["root"]), inventory)
        network.load_state_dict(weights, assign=True)
        return network

    def forward(self, batch: TokenBatch, noise: torch.Generator | None = None) -> NetworkScores:
        """With dropout if it is given a generator, which draws on the CPU for any device."""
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

        outputs = self.output(torch.cat([states, inputs], 2)).split(self.widths, 2)
        tags, dependents, heads, to_head, to_dependent, label_inputs = outputs
        arcs = self.biaffine(leaky_relu(dependents, 0.1)) @ leaky_relu(heads, 0.1).transpose(1, 2)
        # Each end also has a score for the arc's side and length, over a prior of 1 / length.
        offsets = _offsets(places.expand(1, positions, -1)).to(device).expand(arcs.shape)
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


def _offsets(heads: Tensor) -> Tensor:
    """The bucket of each arc's side and length, from [batch, dependent, k] heads."""
    offset = heads - torch.arange(heads.shape[1])[:, None]
    return (2 * torch.bucketize(offset.abs(), DISTANCE_BOUNDS) + (offset > 0)) * (heads > 0)
