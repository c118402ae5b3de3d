"""A model's side of training. The one loop in `training/` drives it, logs it and resumes it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.dataset import Dataset
from depngram_torch.protocol.model import S, TrainedModel
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.sentence import Sentence

StateDict = dict[str, Tensor]


@dataclass
class Step:
    """What one iteration gives."""

    state: StateDict  # all that the next iteration needs, in this process or a later one
    result: StateDict  # what the model needs if this iteration is the one kept
    train: float | None = None  # the model's measure on the training set, before the iteration
    dev: float | None = None  # after it; the lowest is kept, or the last if there is none
    scalars: dict[str, float] = field(default_factory=dict)  # more curves, such as weights
    settled: bool = False  # ends the stage early


class Stage(ABC):
    """A run of iterations, such as EM at one order. It holds indexed data, never progress."""

    @abstractmethod
    def start(self) -> StateDict:
        """The state before the first iteration."""

    @abstractmethod
    def step(self, state: StateDict, iteration: int) -> Step:
        """Iteration 1, 2, ...: the same arguments and seed give the same bytes.

        It may empty the dict `state` to free memory, but never changes a result's tensors.
        """

    def at_start(self, state: StateDict) -> Step:
        """What `train.iterations=0` keeps, if the stage's budget allows that: the start itself."""
        return Step(state, state)

    def complete(self, result: StateDict) -> StateDict:
        """The kept result, with anything that is too large to save at every iteration."""
        return result


@dataclass(frozen=True)
class Budget:
    """A stage's name and its number of iterations."""

    name: str  # such as "order2"; names the curves
    iterations: int
    adjustable: bool = True  # whether `train.iterations` replaces the number
    fewest: int = 1  # 0 if the stage's start is a model in itself


@dataclass(frozen=True)
class MemoryEstimate:
    """What a run will take at its peak, in bytes, and what would make that less."""

    device: int = 0  # on the GPU if there is one: the parameters, and what is kept for each
    host: int = 0  # always in main memory: text, batches, working room
    remedies: str = "lower data.max_length or raise data.min_count"
    # Values of `model.*` keys that would each save more, the mildest first.
    savings: Sequence[tuple[str, Any]] = ()

    @property
    def total(self) -> int:
        return self.device + self.host


class Learner(ABC, Generic[S]):
    """Trains one kind of model in stages; `kept` is the chosen result of each earlier stage."""

    shares_work: ClassVar[bool] = False  # whether it can run on several ranks

    def __init__(self, settings: S, data: Dataset, runtime: Runtime) -> None:
        self.settings = settings
        self.data = data
        self.runtime = runtime

    @cached_property
    def train(self) -> Corpus:
        return self.data.vocabulary.encode_sentences(self.data.train)

    @cached_property
    def lengths(self) -> Tensor:
        """The training sentences' lengths, for a learner that does not encode them all."""
        return torch.tensor(self.data.train.lengths)

    @cached_property
    def dev(self) -> Corpus:
        return self.data.vocabulary.encode_sentences(self.data.dev)

    def budgets(self) -> list[Budget]:
        """The stages, in order. A model that is counted in one pass has none."""
        return []

    def memory(self) -> MemoryEstimate:
        """This rank's peak, worked out before anything is indexed."""
        return MemoryEstimate()

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        """Set up stage number `len(kept)`, which will run for at most `iterations`."""
        raise IndexError("this model has no stages")

    def is_complete(self, result: StateDict) -> bool:
        """Whether a kept result is ready for use. If not, it goes through `Stage.complete`."""
        return True

    @abstractmethod
    def model(self, kept: Sequence[StateDict]) -> TrainedModel[S]:
        """The finished model."""


class ShardedLearner(Learner[S]):
    """A learner whose ranks each hold only a slice of its large vectors: see `runtime/slices.py`.

    A resumed run's slices may be cut anywhere. The last stage's result must be the model's
    `tensors()`, so that it can be saved a piece at a time.
    """

    shares_work = True

    @abstractmethod
    def is_sharded(self, name: str) -> bool:
        """Whether each rank has only a slice of this tensor of a state or a result."""

    @abstractmethod
    def excerpt(self, kept: Sequence[StateDict], sentences: list[Sentence]) -> TrainedModel[S]:
        """A small model that can score only these sentences. All ranks call this together."""
