"""Tuning the gate's last layer on dev.

The network has seen the training sentences and the held-out N-gram model has not, so on them the
gate learns to trust the network too far, and the more so with each epoch. Every rank does all of
this, alike.
"""

import numpy as np
import torch
from torch.nn.functional import hardshrink

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.hybrids.batches import NgramBatch, NgramScores
from depngram_torch.hybrids.ngram_terms import WordNgrams
from depngram_torch.models.hybrid_neural.model import network_tensors
from depngram_torch.models.hybrid_neural.network import Network
from depngram_torch.protocol.learner import StateDict
from depngram_torch.runtime.device import Runtime

BATCH_WORDS = 1000
MOST_STEPS, MOST_PASSES = 100, 10
LEARNING_RATE = 0.02
PRIOR = 0.2  # the standard deviation of a weight's change, which holds it back on a small dev set
ROUNDING = 1e-7  # Adam would make a whole step of a gradient that is only rounding error


def batches(ngrams: BackoffModel, dev: Corpus, runtime: Runtime) -> list[NgramBatch]:
    """As many of dev's batches as there are steps, in a random order."""
    every = NgramScores.of([WordNgrams(ngrams)], dev).batches(
        torch.arange(len(dev)), lambda length: max(1, BATCH_WORDS // length)
    )
    order = np.random.default_rng(runtime.seed).permutation(len(every))
    return [every[place].to(runtime.device) for place in order[:MOST_STEPS]]


def tuned(network: Network, dev: list[NgramBatch]) -> StateDict:
    """The tensors of `network`, once it has a new gate that suits `dev`. No old tensor changes."""
    trained = network.gate.state_dict()
    network.gate.load_state_dict({name: t.clone() for name, t in trained.items()}, assign=True)
    network.eval().requires_grad_(False)
    predictions = [network.predict(batch) for batch in dev]
    words = sum(int(batch.lengths.sum()) for batch in dev)
    weights = list(network.gate.requires_grad_().parameters())
    optimiser = torch.optim.Adam(weights)
    steps = min(MOST_STEPS, MOST_PASSES * len(dev))
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / steps)
        batch, prediction = dev[step % len(dev)], predictions[step % len(dev)]
        with torch.enable_grad():
            total = network.log_likelihood(batch, network.mix(batch, *prediction))
            pairs = zip(weights, trained.values(), strict=True)
            moved = sum((weight - old).square().sum() for weight, old in pairs)
            ((moved / (2 * PRIOR**2) - total * len(dev)) / words).backward()
        for weight in weights:
            if weight.grad is not None:
                weight.grad = hardshrink(weight.grad, ROUNDING)
        optimiser.step()
        optimiser.zero_grad()
    return network_tensors(network)
