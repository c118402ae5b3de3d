"""Minibatch gradient ascent on ln P(S), through the chart. An iteration is an epoch."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn

from depngram_torch.chart.executor import log_totals
from depngram_torch.chart.plan import plan_for
from depngram_torch.models.dependency.em import WORKING_BYTES
from depngram_torch.models.hybrid.learner import NgramLearner
from depngram_torch.models.hybrid_neural.model import NeuralModel, network_from, network_tensors
from depngram_torch.models.hybrid_neural.network import Network, NeuralSettings
from depngram_torch.models.learner import Budget, Stage, State, Step
from depngram_torch.text.batches import Batch
from depngram_torch.text.vocabulary import EOS

WARM_UP = 0.02  # of all the steps; the learning rate then falls in a straight line to 0
LONGEST_GRADIENT = 1.0


class NeuralLearner(NgramLearner[NeuralSettings]):
    def budgets(self) -> list[Budget]:
        return [Budget("epochs", 6)]

    def memory_needed(self) -> int:
        network = 40 * len(self.data.vocabulary) * self.settings.size
        return WORKING_BYTES + self.ngram_memory() + network

    def memory_remedies(self) -> str:
        return "lower model.order, model.size or data.max_vocabulary"

    def stage(self, kept: Sequence[State], iterations: int) -> Stage:
        return _Epochs(self, iterations)

    def model(self, kept: Sequence[State]) -> NeuralModel:
        vocabulary = self.data.vocabulary
        network = network_from(kept[-1], self.settings, len(vocabulary))
        return NeuralModel(self.settings, vocabulary, self.data.preprocessing, network, self.ngrams)


class _Epochs(Stage):
    def __init__(self, learner: NeuralLearner, epochs: int) -> None:
        self.learner, self.epochs = learner, epochs
        self.settings, self.runtime = learner.settings, learner.runtime
        self.words = len(learner.data.vocabulary)
        self.term = learner.held_out_term()

    def start(self) -> State:
        with self._seeded(0, rank=0):
            network = Network(self.settings, self.words)
        counts = self.learner.train.ids.bincount(minlength=self.words)
        counts[EOS] = len(self.learner.train)
        network.softmax.start_at(counts)
        return network_tensors(network.to(self.runtime.device, self.runtime.dtype))

    def step(self, state: State, iteration: int) -> Step:
        own = {name: tensor.clone() for name, tensor in state.items()}
        network = network_from(own, self.settings, self.words).train()
        optimiser = self._optimiser(network, own)
        batches = self._shuffled(iteration)
        with self._seeded(iteration, self.runtime.ranks.rank):
            train = self._epoch(network, optimiser, batches, iteration)
        result = network_tensors(network)
        moments = {
            f"adam.{name}.{kind}": tensor
            for name, parameter in network.named_parameters()
            for kind, tensor in optimiser.state[parameter].items()
        }
        scalars = {"learning_rate": optimiser.param_groups[0]["lr"]}
        return Step(result | moments, result, train, self._dev_perplexity(result), scalars)

    def _epoch(
        self, network: Network, optimiser: torch.optim.Optimizer, batches: list[Batch], epoch: int
    ) -> float:
        """The training perplexity, taken on the way and with dropout."""
        device, ranks = self.runtime.device, self.runtime.ranks
        forward = nn.parallel.DistributedDataParallel(network) if ranks.size > 1 else network
        sums = torch.zeros(2, dtype=torch.float64, device=device)
        for number, on_host in enumerate(batches):
            done = (epoch - 1 + (number + 0.5) / len(batches)) / self.epochs
            for group in optimiser.param_groups:
                group["lr"] = self.settings.learning_rate * min(done / WARM_UP, 1 - done)
            batch = on_host.to(device)
            with torch.enable_grad():
                plan = plan_for(self.settings.grammar(batch.length), device)
                total = log_totals(plan, forward(batch), batch.lengths).sum()
                (-total / self.settings.batch_words).backward()
            nn.utils.clip_grad_norm_(network.parameters(), LONGEST_GRADIENT)
            optimiser.step()
            optimiser.zero_grad()
            sums += torch.stack([total.detach(), batch.lengths.sum()])
        log_likelihood, words = ranks.sum_(sums).tolist()
        return math.exp(-log_likelihood / words)

    def _shuffled(self, epoch: int) -> list[Batch]:
        """This rank's batches. Ranks must take equally many steps, so a few may come twice."""
        ranks, words = self.runtime.ranks, self.settings.batch_words
        with self._seeded(epoch, rank=0):
            rows = torch.randperm(len(self.learner.train))
            batches = self.term.batches(rows, lambda length: max(1, words // length))
            order = torch.randperm(len(batches)).tolist()
        places = range(ranks.rank, math.ceil(len(order) / ranks.size) * ranks.size, ranks.size)
        return [batches[order[place % len(order)]] for place in places]

    def _optimiser(self, network: Network, state: State) -> torch.optim.Optimizer:
        parameters = dict(network.named_parameters())
        groups: list[dict[str, Any]] = [
            {"params": [p for p in parameters.values() if p.dim() > 1]},
            {"params": [p for p in parameters.values() if p.dim() == 1], "weight_decay": 0},
        ]
        optimiser = torch.optim.AdamW(groups, weight_decay=self.settings.weight_decay, fused=True)
        for key, tensor in state.items():
            if key.startswith("adam."):
                name, kind = key.removeprefix("adam.").rsplit(".", 1)
                optimiser.state[parameters[name]][kind] = tensor
        return optimiser

    def _dev_perplexity(self, result: State) -> float | None:
        dev = self.learner.data.dev
        if not dev:
            return None
        model = self.learner.model([result])
        model.length_limit = None
        rows = self.runtime.ranks.share(len(dev))
        total = model.log_probs([dev[row] for row in rows.tolist()]).sum()
        return math.exp(-float(self.runtime.ranks.sum_(total)) / self.learner.dev.words)

    @contextmanager
    def _seeded(self, epoch: int, rank: int) -> Iterator[None]:
        """Chance that depends on the epoch alone, so that a resumed run repeats an unbroken one."""
        device = self.runtime.device
        entropy = np.random.SeedSequence([self.runtime.seed % 2**64, epoch, rank])
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            torch.manual_seed(int(entropy.generate_state(1)[0]))
            yield
