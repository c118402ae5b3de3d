"""Minibatch gradient ascent on ln P(S), through the chart."""

from collections.abc import Sequence

from depngram_torch.corpus.dataset import Dataset
from depngram_torch.em.memory import host_bytes
from depngram_torch.hybrids.learner import NgramLearner
from depngram_torch.learning.epochs import Epochs, lstm_epochs, perplexity
from depngram_torch.learning.state import add_prefix, select_prefix
from depngram_torch.models.hybrid_neural import gate
from depngram_torch.models.hybrid_neural.feed_forward import FeedForwardNetwork
from depngram_torch.models.hybrid_neural.lstm import LstmNetwork
from depngram_torch.models.hybrid_neural.model import NeuralModel, network_from, network_tensors
from depngram_torch.models.hybrid_neural.settings import NeuralSettings
from depngram_torch.protocol.learner import Budget, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.runtime.device import Runtime


class NeuralLearner(NgramLearner[NeuralSettings]):
    def __init__(self, settings: NeuralSettings, data: Dataset, runtime: Runtime) -> None:
        super().__init__(settings, data, runtime)
        self.settings = settings.for_corpus(self.train.words)

    def budgets(self) -> list[Budget]:
        return [Budget("epochs", lstm_epochs(self.train.words) if self.settings.lstm else 6)]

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
        vocabulary, ngrams = self.data.vocabulary, self.word_ngrams()
        network = network_from(kept[-1], self.settings, len(vocabulary))
        return NeuralModel(self.settings, vocabulary, self.data.preprocessing, network, ngrams)

    def dev_perplexity(self, result: StateDict) -> float | None:
        model = self.model([result])
        model.length_limit = None
        return perplexity(model.log_probs, self.data.dev, self.runtime.ranks)


class _Epochs(Stage):
    """An iteration is an epoch."""

    def __init__(self, learner: NeuralLearner, epochs: int) -> None:
        self.learner, self.settings, self.runtime = learner, learner.settings, learner.runtime
        betas = (0.9, 0.99) if self.settings.lstm else (0.9, 0.999)
        self.epochs = Epochs(self.settings, self.runtime, epochs, betas)
        self.held_out = learner.held_out_scores()
        tuned = self.settings.lstm and len(learner.dev) > 0
        ngrams = learner.word_ngrams()
        self.dev = gate.batches(ngrams, learner.dev, self.runtime) if tuned else []

    def start(self) -> StateDict:
        words, corpus = self.learner.data.vocabulary.words, self.learner.train
        kind = LstmNetwork if self.settings.lstm else FeedForwardNetwork
        with self.epochs.seeded(0):
            network = kind.untrained(self.settings, words, corpus)
        return network_tensors(network.to(self.runtime.device, self.runtime.dtype))

    def step(self, state: StateDict, iteration: int) -> Step:
        copies = {name: tensor.clone() for name, tensor in state.items()}
        network = network_from(copies, self.settings, len(self.learner.data.vocabulary))
        sentences, batches_of = len(self.learner.train), self.held_out.batches
        epoch = self.epochs.run(
            iteration,
            network,
            select_prefix("adam", state),
            self.epochs.shuffled_batches(iteration, sentences, batches_of),
            lambda forward, batch: network.log_likelihood(batch, forward(batch)),
        )
        trained = network_tensors(network)
        # The next epoch goes on from the gate that was trained, not the one that dev has tuned.
        result = gate.tuned(network, self.dev) if self.dev else trained
        state, dev = (
            trained | add_prefix("adam", epoch.moments),
            self.learner.dev_perplexity(result),
        )
        return Step(state, result, epoch.perplexity, dev, {"learning_rate": epoch.learning_rate})
