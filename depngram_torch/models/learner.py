"""A model's side of training. The one loop in `training/` drives it, logs it and resumes it."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Generic

from torch import Tensor

from depngram_torch.models.base import LanguageModel, S
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.dataset import Dataset

State = dict[str, Tensor]


@dataclass
class Step:
    """What one iteration gives."""

    state: State  # all that the next iteration needs, in this process or a later one
    result: State  # what the model needs if this iteration is the one kept
    train: float | None = None  # the model's measure on the training set, before the iteration
    dev: float | None = None  # after it; the lowest is kept, or the last if there is none
    scalars: dict[str, float] = field(default_factory=dict)  # more curves, such as weights
    settled: bool = False  # ends the stage early


class Stage(ABC):
    """A run of iterations, such as EM at one order. It holds indexed data, never progress."""

    @abstractmethod
    def start(self) -> State:
        """The state before the first iteration."""

    @abstractmethod
    def step(self, state: State, iteration: int) -> Step:
        """Iteration 1, 2, ...: the same arguments and seed give the same bytes.

        It may empty the dict `state` to free memory, but never changes a result's tensors.
        """

    def at_start(self, state: State) -> Step:
        """What `train.iterations=0` keeps, if the stage's budget allows that: the start itself."""
        return Step(state, state)


@dataclass(frozen=True)
class Budget:
    """A stage's name and its number of iterations."""

    name: str  # such as "order2"; names the curves
    iterations: int
    adjustable: bool = True  # whether `train.iterations` replaces the number
    fewest: int = 1  # 0 if the stage's start is a model in itself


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
    def dev(self) -> Corpus:
        return self.data.vocabulary.encode_sentences(self.data.dev)

    def budgets(self) -> list[Budget]:
        """The stages, in order. A model that is counted in one pass has none."""
        return []

    def memory_needed(self) -> int:
        """A rough peak in bytes for this rank, worked out before anything is indexed."""
        return 0

    def host_memory(self) -> int:
        """The part of `memory_needed` that need not be on a GPU: text, batches, working room."""
        return 0

    def memory_remedies(self) -> str:
        """In general terms, what would make the run smaller."""
        return "lower data.max_length or raise data.min_count"

    def savings(self) -> list[tuple[str, Any]]:
        """Values of `model.*` keys that would each save more memory, the mildest first."""
        return []

    def keys_that_fit(self, fits: Callable[["Learner[S]"], bool]) -> str | None:
        """Keys, as they are typed, under which the estimate `fits`; None if there are none."""

        def trial(keys: dict[str, Any], longest: int | None = None) -> bool:
            other = copy(self)
            other.settings = replace(self.settings, **keys)
            if longest:
                other.train = self.train.select((self.train.lengths <= longest).nonzero()[:, 0])
            return fits(other)

        def cut(keys: dict[str, Any]) -> list[str]:
            lengths = self.train.lengths.unique().tolist()
            fitting = bisect_left(lengths, True, key=lambda longest: not trial(keys, longest))
            return [f"data.max_length={lengths[fitting - 1]}"] if fitting else []

        keys: dict[str, Any] = {}
        for name, value in self.savings():
            keys[name] = value
            if trial(keys):
                return ", or else ".join([_typed(keys), *cut({})])
        for option in ({}, keys):
            if found := cut(option):
                return f"{_typed(option)} {found[0]}".strip()
        return None

    def stage(self, kept: Sequence[State], iterations: int) -> Stage:
        """Set up stage number `len(kept)`, which will run for at most `iterations`."""
        raise IndexError("this model has no stages")

    @abstractmethod
    def model(self, kept: Sequence[State]) -> LanguageModel[S]:
        """The finished model."""


def _typed(keys: dict[str, Any]) -> str:
    return " ".join(f"model.{name}={value}" for name, value in keys.items())
