"""Training a neural language model by epochs, on one rank or several."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from depngram_torch.corpus.batches import B
from depngram_torch.learning.adam import Adam
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.ranks import Ranks
from depngram_torch.settings import at_least, within
from depngram_torch.text.sentence import Sentence

MILLION = 1_000_000
WARM_UP = 0.02  # of all the steps; the learning rate then falls in a straight line to 0


@dataclass(frozen=True)
class NetworkSettings:
    """A key that is None is set by `for_corpus`, so a trained model's settings have none."""

    size: int | None = None
    dropout: float | None = None
    learning_rate: float = 0.008
    weight_decay: float = 0.1
    batch_words: int | None = None

    def check_network(self) -> None:
        at_least("model.size", self.size, 1)
        within("model.dropout", self.dropout, 0, 0.99)
        within("model.learning_rate", self.learning_rate, 0, 1)
        within("model.weight_decay", self.weight_decay, 0, 10)
        at_least("model.batch_words", self.batch_words, 1)

    def for_corpus(self, words: int) -> Self:
        """More training words get a larger network, larger batches and less dropout."""
        scale = words / MILLION
        chosen = {
            "size": 32 * round(clip(6 * scale**0.25, 3, 10)),
            "dropout": round(clip(0.25 * scale**-0.25, 0.1, 0.4), 2),
            "batch_words": 100 * round(clip(15 * scale**0.33, 5, 40)),
        }
        unset = {key: value for key, value in chosen.items() if getattr(self, key) is None}
        return replace(self, **unset)  # type: ignore[arg-type]


def lstm_epochs(training_words: int) -> int:
    """The default number: fewer passes over more words."""
    return round(clip(12 * (training_words / MILLION) ** -0.4, 3, 15))


def perplexity(
    log_probs: Callable[[list[Sentence]], Tensor], sentences: Sequence[Sentence], ranks: Ranks
) -> float | None:
    """None without sentences. Each rank scores its share."""
    if not sentences:
        return None
    total = log_probs([sentences[row] for row in ranks.share(len(sentences)).tolist()]).sum()
    return math.exp(-float(ranks.sum_(total)) / sum(map(len, sentences)))


def clip(value: float, lowest: float, highest: float) -> float:
    return max(lowest, min(value, highest))


class EpochResult(NamedTuple):
    moments: dict[str, Tensor]  # Adam's, for the next epoch
    perplexity: float  # of the training set, taken on the way and with dropout
    learning_rate: float  # of the last step


@dataclass(frozen=True)
class Epochs:
    """Minibatch gradient ascent on a log-likelihood, repeatable from any epoch on."""

    settings: NetworkSettings
    runtime: Runtime
    count: int
    betas: tuple[float, float] = (0.9, 0.99)

    def shuffled_batches(
        self, epoch: int, sentences: int, batches_of: Callable[..., Sequence[B]]
    ) -> list[B]:
        """This rank's batches. Ranks must take equally many steps, so a few may come twice.

        `batches_of` takes the sentences' rows, and how many of each length fit in a batch.
        """
        ranks, words = self.runtime.ranks, self.settings.batch_words or 1
        with self.seeded(epoch):
            batches = batches_of(torch.randperm(sentences), lambda length: max(1, words // length))
            order = torch.randperm(len(batches)).tolist()
        places = range(ranks.rank, math.ceil(len(order) / ranks.size) * ranks.size, ranks.size)
        return [batches[order[place % len(order)]] for place in places]

    def run(
        self,
        epoch: int,
        network: nn.Module,
        moments: Mapping[str, Tensor],
        batches: Sequence[B],
        log_likelihood: Callable[[nn.Module, B], Tensor],
    ) -> EpochResult:
        """Change `network` in place. `log_likelihood` must call the module that it is given."""
        settings, device, ranks = self.settings, self.runtime.device, self.runtime.ranks
        forward = nn.parallel.DistributedDataParallel(network) if ranks.size > 1 else network
        sums = torch.zeros(2, dtype=torch.float64, device=device)

        def loss_of(on_host: B) -> Tensor:
            batch = on_host.to(device)
            total = log_likelihood(forward, batch)
            sums.add_(torch.stack([total.detach(), batch.lengths.sum()]))
            return -total / (settings.batch_words or 1)

        def learning_rate(done: float) -> float:
            return settings.learning_rate * min(done / WARM_UP, 1 - done)

        adam = Adam(learning_rate, self.count, self.betas, settings.weight_decay)
        with self.seeded(epoch, ranks.rank), _fast_products(device):
            after = adam.run_epoch(epoch, network.train(), moments, batches, loss_of)
        total, words = ranks.sum_(sums).tolist()
        last_rate = adam.rate_at(epoch, len(batches) - 1, len(batches))
        return EpochResult(after, math.exp(-total / words), last_rate)

    @contextmanager
    def seeded(self, epoch: int, rank: int = 0) -> Iterator[None]:
        """Seed the generator from (seed, epoch, rank), so that a resumed run repeats."""
        device = self.runtime.device
        entropy = np.random.SeedSequence([self.runtime.seed % 2**64, epoch, rank])
        with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
            torch.manual_seed(int(entropy.generate_state(1)[0]))
            yield


@contextmanager
def _fast_products(device: torch.device) -> Iterator[None]:
    """Let a CPU multiply matrices with oneDNN, which may round to bfloat16. Scoring never does."""
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium" if device.type == "cpu" else before)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)
