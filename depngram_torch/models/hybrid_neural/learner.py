"""Minibatch gradient ascent on ln P(S), through the chart."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from depngram_torch.corpus.dataset import Dataset
from depngram_torch.em.memory import host_bytes
from depngram_torch.learning.adam import Adam
from depngram_torch.learning.state import add_prefix, select_prefix
from depngram_torch.models.hybrid.batches import NgramBatch
from depngram_torch.models.hybrid.learner import NgramLearner
from depngram_torch.models.hybrid_neural import gate
from depngram_torch.models.hybrid_neural.model import (
    NeuralModel,
    network_class,
    network_from,
    network_tensors,
)
from depngram_torch.models.hybrid_neural.settings import NeuralSettings
from depngram_torch.protocol.learner import Budget, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.runtime.device import Runtime

WARM_UP = 0.02  # of all the steps; the learning rate then falls in a straight line to 0


class NeuralLearner(NgramLearner[NeuralSettings]):
    def __init__(self, settings: NeuralSettings, data: Dataset, runtime: Runtime) -> None:
        super().__init__(settings, data, runtime)
        self.settings = settings.for_corpus(self.train.words)

    def budgets(self) -> list[Budget]:
        return [Budget("epochs", network_class(self.settings).default_epochs(self.train.words))]

    def memory(self) -> MemoryEstimate:
        size = self.settings.size or 0
        weights = (len(self.data.vocabulary) + 10 * size) * size
        # A step keeps a few vectors for each of its pairs. One sentence may be longer than a batch.
        longest = int(self.train.lengths.max())
        words = max(self.settings.batch_words or 0, longest)
        step = words * (20_000 + 100 * size + 12 * size * self.settings.grammar(longest).reach)
        ngrams = (self.train.words + len(self.train)) * (100 + 50 * self.settings.order)
        order = "model.order, " if self.settings.order > 2 else ""
        return MemoryEstimate(
            device=ngrams + 40 * weights + step,
            host=host_bytes(self, 0),
            remedies=f"lower {order}model.size, model.batch_words or data.max_vocabulary",
        )

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        return _Epochs(self, iterations)

    def model(self, kept: Sequence[StateDict]) -> NeuralModel:
        vocabulary, ngrams = self.data.vocabulary, self.terms().word_ngrams
        network = network_from(kept[-1], self.settings, len(vocabulary))
        return NeuralModel(self.settings, vocabulary, self.data.preprocessing, network, ngrams)

    def dev_perplexity(self, result: StateDict) -> float | None:
        dev, ranks = self.data.dev, self.runtime.ranks
        if not dev:
            return None
        model = self.model([result])
        model.length_limit = None
        total = model.log_probs([dev[row] for row in ranks.share(len(dev)).tolist()]).sum()
        return math.exp(-float(ranks.sum_(total)) / self.dev.words)


class _Epochs(Stage):
    """An iteration is an epoch."""

    def __init__(self, learner: NeuralLearner, epochs: int) -> None:
        self.learner, self.epochs = learner, epochs
        self.settings, self.runtime = learner.settings, learner.runtime
        self.words, self.batch_words = len(learner.data.vocabulary), self.settings.batch_words or 1
        self.held_out = learner.held_out_scores()
        tuned = network_class(self.settings).gate_is_tuned and len(learner.dev) > 0
        ngrams = learner.terms().word_ngrams
        self.dev = gate.batches(ngrams, learner.dev, self.runtime) if tuned else []

    def start(self) -> StateDict:
        words, corpus = self.learner.data.vocabulary.words, self.learner.train
        with self._seeded(0, rank=0):
            network = network_class(self.settings).untrained(self.settings, words, corpus)
        return network_tensors(network.to(self.runtime.device, self.runtime.dtype))

    def step(self, state: StateDict, iteration: int) -> Step:
        """The training perplexity is taken on the way, and with dropout."""
        device, ranks, peak = self.runtime.device, self.runtime.ranks, self.settings.learning_rate
        copies = {name: tensor.clone() for name, tensor in state.items()}
        network = network_from(copies, self.settings, self.words).train()
        forward = nn.parallel.DistributedDataParallel(network) if ranks.size > 1 else network
        sums = torch.zeros(2, dtype=torch.float64, device=device)

        def loss_of(on_host: NgramBatch) -> Tensor:
            batch = on_host.to(device)
            total = network.log_likelihood(batch, forward(batch))
            sums.add_(torch.stack([total.detach(), batch.lengths.sum()]))
            return -total / self.batch_words

        def learning_rate(done: float) -> float:
            return peak * min(done / WARM_UP, 1 - done)

        adam = Adam(learning_rate, self.epochs, network.adam_betas, self.settings.weight_decay)
        batches, moments = self._shuffled(iteration), select_prefix("adam", state)
        with self._seeded(iteration, ranks.rank):
            moments = adam.run_epoch(iteration, network, moments, batches, loss_of)
        log_likelihood, words = ranks.sum_(sums).tolist()
        trained, train = network_tensors(network), math.exp(-log_likelihood / words)
        scalars = {"learning_rate": adam.rate_at(iteration, len(batches) - 1, len(batches))}
        # The next epoch goes on from the gate that was trained, not the one that dev has tuned.
        result = gate.tuned(network, self.dev) if self.dev else trained
        state = trained | add_prefix("adam", moments)
        return Step(state, result, train, self.learner.dev_perplexity(result), scalars)

    def _shuffled(self, epoch: int) -> list[NgramBatch]:
        """This rank's batches. Ranks must take equally many steps, so a few may come twice."""
        ranks, words = self.runtime.ranks, self.batch_words
        with self._seeded(epoch, rank=0):
            rows = torch.randperm(len(self.learner.train))
            batches = self.held_out.batches(rows, lambda length: max(1, words // length))
            order = torch.randperm(len(batches)).tolist()
        places = range(ranks.rank, math.ceil(len(order) / ranks.size) * ranks.size, ranks.size)
        return [batches[order[place % len(order)]] for place in places]

    @contextmanager
    def _seeded(self, epoch: int, rank: int) -> Iterator[None]:
        """Seed the generator from (seed, epoch, rank), so that a resumed run repeats."""
        device = self.runtime.device
        entropy = np.random.SeedSequence([self.runtime.seed % 2**64, epoch, rank])
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            torch.manual_seed(int(entropy.generate_state(1)[0]))
            yield
