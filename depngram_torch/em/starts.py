"""Where EM starts. A start gives each link a score, and a tree the sum of its links' scores."""

import logging
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Protocol, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart.constraints import against_given
from depngram_torch.chart.forest import Links
from depngram_torch.chart.planned.projective import Direction
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.dataset import Dataset
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.charted import heads_corpus, padded_heads
from depngram_torch.em.model import DependencySettings
from depngram_torch.errors import UserError
from depngram_torch.protocol.learner import Budget, Learner, MemoryEstimate, Stage, StateDict
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.indexing import take

logger = logging.getLogger(__name__)

Init = Literal["uniform", "chain", "harmonic", "trees", "dmv"]

CHAIN_BONUS = 6.0  # nats for each link of the chain; chosen on dev, where 2 to 4 did worse
# Finite, so that a tree that crosses, or breaks the direction, gives its nearest allowed ones.
WRONG_LINK = -12.0


class Start(Protocol):
    def scores(self, factors: Links, batch: IndexedBatch) -> Tensor:
        """[factors, batch]: the score of each factor's link, and 0 for a stop."""


@dataclass(frozen=True)
class ByPosition:
    """A start that reads no word."""

    init: Init
    direction: Direction

    def scores(self, factors: Links, batch: IndexedBatch) -> Tensor:
        dependent, head = factors.dependent, factors.head
        between_words = (dependent > 0) & (head > 0)
        if self.init == "chain":  # the tree on which this is an ordinary N-gram model
            step = -1 if self.direction == "left" else 1
            scores = CHAIN_BONUS * (between_words & (dependent - head == step))
        elif self.init == "harmonic":  # Klein & Manning's: a link weighs 1 / its length
            scores = torch.where(between_words, -(dependent - head).abs().log(), 0)
        else:
            scores = torch.zeros_like(dependent)
        return scores[:, None].expand(-1, len(batch.rows))


class FromTrees:
    """The heads that the training sentences came with."""

    def __init__(self, data: Dataset) -> None:
        self.heads = training_heads(data)

    def scores(self, factors: Links, batch: IndexedBatch) -> Tensor:
        heads = padded_heads(self.heads, batch)
        return WRONG_LINK * against_given(factors.dependent, factors.head, heads, batch.lengths)


def training_heads(data: Dataset) -> Corpus:
    """Of every training sentence. Only those of `data.trees` may have none at all."""
    for sentence in data.train[: len(data.train) - len(data.trees)] if data.trees else data.train:
        sentence.check_heads()
        if not (sentence.heads or sentence.partial_heads):
            raise UserError(
                f"model.init=trees needs heads, and data.train has none at line {sentence.line}; "
                "give a CoNLL-U file with trees, or use another model.init."
            )
    return heads_corpus([sentence.given_heads for sentence in data.train])


class FromPosteriors:
    """A link's score is the logarithm of its posterior under another model."""

    def __init__(self, heads: Tensor, posteriors: Tensor, lengths: Tensor) -> None:
        """Each word's [words, k] likeliest heads. `lengths` is 0 for a sentence that is absent."""
        self.heads = [Corpus(column, lengths) for column in heads.T]
        scores = posteriors.log().clamp_(min=WRONG_LINK)
        self.link_scores = [Corpus(column, lengths) for column in scores.T]

    def scores(self, factors: Links, batch: IndexedBatch) -> Tensor:
        dependent, rows = factors.dependent, batch.rows.cpu()
        scores = torch.where(dependent > 0, WRONG_LINK, 0)[:, None]
        for heads, own in zip(self.heads[::-1], self.link_scores[::-1], strict=True):
            of_words = own.padded(rows, 0).to(dependent.device)
            of_words = pad(of_words, (0, 0, 1, batch.length - len(of_words)))
            agrees = take(padded_heads(heads, batch), dependent) == factors.head[:, None]
            scores = torch.where(agrees, take(of_words, dependent), scores)
        return scores


class FirstModel(Protocol):
    """A model that is trained first, and whose link posteriors are the start."""

    def budgets(self) -> list[Budget]: ...

    def memory(self) -> MemoryEstimate: ...

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage: ...

    def likely_heads(self, kept: Sequence[StateDict], rows: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True)
class StartSettings(DependencySettings):
    """Of a model that has `model.init`, and takes `data.trees`."""

    @property
    @abstractmethod
    def start(self) -> Init | None:
        """None if the model has a start of its own."""

    def check_trees(self, given: bool) -> None:
        """Given trees are welcome, and never needed."""


C = TypeVar("C", bound=StartSettings)


class StartedLearner(Learner[C]):
    """A stage for each order from 2 up, after any stages that the start needs."""

    shares_work = True
    dmv_start: Callable[[Dataset, Runtime], FirstModel]  # for `model.init=dmv`

    @abstractmethod
    def order_budgets(self) -> list[Budget]: ...

    @abstractmethod
    def order_stage(self, order: int, kept: Sequence[StateDict]) -> Stage: ...

    @abstractmethod
    def order_memory(self) -> MemoryEstimate: ...

    @cached_property
    def own_text(self) -> Corpus:
        """The training set with only this rank's share encoded; the other sentences are empty."""
        is_own = torch.zeros(len(self.lengths), dtype=torch.bool)
        is_own[self.runtime.ranks.share(len(is_own))] = True
        own = self.data.vocabulary.encode_sentences(self.data.train.where(is_own.numpy()))
        return Corpus(own.ids, self.lengths * is_own)

    @cached_property
    def dmv(self) -> FirstModel | None:
        return self.dmv_start(self.data, self.runtime) if self.settings.start == "dmv" else None

    def budgets(self) -> list[Budget]:
        return [*self._start_budgets(), *self.order_budgets()]

    def memory(self) -> MemoryEstimate:
        own = self.order_memory()
        if not self.dmv:
            return own
        first = self.dmv.memory()
        return replace(own, device=max(own.device, first.device), host=own.host + first.host)

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        orders_done = len(kept) - len(self._start_budgets())
        if self.dmv and orders_done < 0:
            return self.dmv.stage(kept, iterations)
        trees = self.data.trees
        if trees and not orders_done and not any(s.heads or s.partial_heads for s in trees):
            logger.warning("data.trees has no HEAD, so its sentences count only as text.")
        return self.order_stage(orders_done + 2, kept)

    def start(self, kept: Sequence[StateDict], rows: Tensor) -> Start | None:
        """For these sorted rows of the training set."""
        init = self.settings.start
        if self.dmv:
            lengths = torch.zeros_like(self.lengths).index_copy_(0, rows, self.lengths[rows])
            of_dmv = kept[: len(self._start_budgets())]
            return FromPosteriors(*self.dmv.likely_heads(of_dmv, rows), lengths)
        if init == "trees":
            return FromTrees(self.data)
        return None if init is None else ByPosition(init, self.settings.direction)

    def _start_budgets(self) -> list[Budget]:
        return self.dmv.budgets() if self.dmv else []
