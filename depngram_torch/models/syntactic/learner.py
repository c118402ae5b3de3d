"""Training: the teacher's stages, and then epochs on ln P(S, the teacher's tree)."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.batches import Batch, bucket
from depngram_torch.corpus.dataset import Dataset
from depngram_torch.corpus.vocabulary import EOS
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.memory import host_bytes
from depngram_torch.learning.epochs import Epochs, lstm_epochs, perplexity
from depngram_torch.learning.output_classes import rows_by_class
from depngram_torch.learning.rare_words import shared_rows, word_counts
from depngram_torch.learning.state import add_prefix, select_prefix
from depngram_torch.models.syntactic.lexicon import Lexicon
from depngram_torch.models.syntactic.model import LstmModel, model_of, with_markers
from depngram_torch.models.syntactic.network import Network
from depngram_torch.models.syntactic.settings import SyntacticSettings
from depngram_torch.models.syntactic.teacher import Teacher
from depngram_torch.protocol.learner import Budget, Learner, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.indexing import take, total_by

MORE_EPOCHS = 1.2  # than `hybrid_neural`, which has an N-gram model beside its network
WORD_DROPOUT = 4  # a word seen c times is read as unknown with the chance 4 / (4 + c)


class SyntacticLearner(Learner[SyntacticSettings]):
    shares_work = True

    def __init__(self, settings: SyntacticSettings, data: Dataset, runtime: Runtime) -> None:
        super().__init__(settings.for_corpus(data.train.word_count), data, runtime)
        self.teacher = Teacher(settings.teacher, data, runtime) if settings.head else None

    def budgets(self) -> list[Budget]:
        first = self.teacher.budgets() if self.teacher else []
        return [*first, Budget("epochs", round(MORE_EPOCHS * lstm_epochs(self.train.words)))]

    def memory(self) -> MemoryEstimate:
        size = self.settings.size or 0
        weights = (len(self.data.vocabulary) + 12 * size) * size
        step = max(self.settings.batch_words or 0, int(self.lengths.max())) * (20_000 + 200 * size)
        teacher = self.teacher.memory() if self.teacher else MemoryEstimate()
        return MemoryEstimate(
            device=max(teacher.device, 48 * weights + step),
            host=max(teacher.host, host_bytes(self, 0) + 60 * self.train.words),
            remedies="lower model.size, model.batch_words or data.max_vocabulary",
        )

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        if self.teacher and len(kept) < len(self.teacher.budgets()):
            return self.teacher.stage(kept, iterations)
        trees = Corpus(kept[-1]["heads"].cpu().long(), self.lengths) if self.teacher else None
        return _Epochs(self, trees, iterations)

    def model(self, kept: Sequence[StateDict]) -> LstmModel:
        return model_of(self.settings, self.data.vocabulary, self.data.preprocessing, kept[-1])

    def dev_perplexity(self, result: StateDict) -> float | None:
        """From P(S), summed over all trees."""
        model = self.model([result])
        model.length_limit = None
        return perplexity(model.log_probs, self.data.dev, self.runtime.ranks)


class _Epochs(Stage):
    """An iteration is an epoch. Its training perplexity is of the words and trees together."""

    def __init__(self, learner: SyntacticLearner, trees: Corpus | None, epochs: int) -> None:
        self.learner, self.trees = learner, trees
        self.epochs = Epochs(learner.settings, learner.runtime, epochs)
        self.counts = word_counts(learner.train, len(learner.data.vocabulary))

    def start(self) -> StateDict:
        """A network that predicts the unigram distribution."""
        learner, counts = self.learner, self.counts
        rows, log_shares = shared_rows(learner.data.vocabulary.words, counts)
        with self.epochs.seeded(0):
            rows = rows_by_class(learner.train, rows)
            lexicon = Lexicon(learner.data.vocabulary, rows, log_shares)
            network = Network(learner.settings, lexicon)
        network.softmax.start_at(total_by(lexicon.word_rows, counts, lexicon.rows))
        network.to(learner.runtime.device, learner.runtime.dtype)
        return add_prefix("network", network.state_dict())

    def step(self, state: StateDict, iteration: int) -> Step:
        learner, copies = self.learner, {name: tensor.clone() for name, tensor in state.items()}
        network = learner.model([copies]).network
        batches = self.epochs.shuffled_batches(iteration, len(learner.train), self._batches)
        moments, objective = select_prefix("adam", state), self._objective(network.lexicon)
        epoch = self.epochs.run(iteration, network, moments, batches, objective)
        result = add_prefix("network", network.state_dict())
        state, dev = result | add_prefix("adam", epoch.moments), learner.dev_perplexity(result)
        return Step(state, result, epoch.perplexity, dev, {"learning_rate": epoch.learning_rate})

    def _batches(self, rows: Tensor, capacity: Callable[[int], int]) -> list[IndexedBatch]:
        return list(map(self._with_trees, bucket(self.learner.lengths, rows, capacity)))

    def _with_trees(self, batch: Batch) -> IndexedBatch:
        heads = {} if self.trees is None else {"heads": batch.padded(self.trees, 0)}
        return batch.with_tokens(self.learner.train).extended(IndexedBatch, **heads)

    def _objective(self, lexicon: Lexicon) -> Callable[[nn.Module, IndexedBatch], Tensor]:
        """The log-likelihood with word dropout, which teaches the network to go by endings."""
        device = self.learner.runtime.device
        as_unknown = torch.tensor([*map(lexicon.id_by_ending, lexicon.vocabulary.words)]).to(device)
        chances = (WORD_DROPOUT / (WORD_DROPOUT + self.counts)).to(device)
        chances[: EOS + 1] = 0

        def log_likelihood(network: nn.Module, batch: IndexedBatch) -> Tensor:
            words = with_markers(batch)
            inputs = words[:, :-1]
            chance = take(chances, inputs)
            inputs = inputs.where(torch.rand_like(chance) >= chance, take(as_unknown, inputs))
            heads = None if self.trees is None else batch.heads[:-1].T
            return network(words, inputs, batch.lengths, heads)

        return log_likelihood
