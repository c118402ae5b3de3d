"""`model.init=dmv`: that model's stages come first, and its link posteriors are EM's start."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.corpus.dataset import Dataset
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.models.dmv.learner import DmvLearner
from depngram_torch.models.dmv.links import likely_heads
from depngram_torch.models.dmv.model import DmvModel
from depngram_torch.models.dmv.settings import DmvSettings
from depngram_torch.protocol.learner import Budget, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.indexing import take
from depngram_torch.runtime.ranks import Ranks
from depngram_torch.text.sentence import NO_HEAD, Sentence

LIKELY_HEADS = 4  # for each word; the others share what little is left
PARSED_AT_ONCE = 1 << 16  # sentences


class DmvStart:
    """`dmv`, with its defaults, on the training text in its own case and with its punctuation.

    Each rank trains the same model, which is small, and then parses only its own sentences.
    """

    def __init__(self, data: Dataset, runtime: Runtime) -> None:
        self.typed, self.is_read = data.train.as_typed()
        own = Dataset(self.typed, [], [], Vocabulary.ranked(self.typed.token_counts()))
        self.learner = DmvLearner(DmvSettings(), own, replace(runtime, ranks=Ranks()))

    def budgets(self) -> list[Budget]:
        return [
            Budget(f"dmv_{budget.name}", budget.iterations, adjustable=False)
            for budget in self.learner.budgets()
        ]

    def memory(self) -> MemoryEstimate:
        return self.learner.memory()

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        return EntropyAside(self.learner.stage(kept, iterations))

    def likely_heads(self, kept: Sequence[StateDict], rows: Tensor) -> tuple[Tensor, Tensor]:
        """For each training word of the sorted `rows`: [words, k] heads, and their posteriors.

        A head that the model does not read, being punctuation, is `NO_HEAD`.
        """
        model, found = self.learner.model(kept), []
        for some in rows.split(PARSED_AT_ONCE):
            wanted = np.zeros(len(self.typed), bool)
            wanted[some.numpy()] = True
            text = self.typed.where(wanted)
            is_read = torch.from_numpy(self.is_read[wanted.repeat(self.typed.lengths)])
            heads, posteriors = _likely_heads(model, list(text))
            heads = _renumbered(heads, is_read, torch.tensor(text.lengths))
            found.append((heads[is_read].short(), posteriors[is_read]))
        heads, posteriors = map(torch.cat, zip(*found, strict=True))
        return heads, posteriors


class EntropyAside(Stage):
    """A stage within another model's run, whose curves show perplexity: entropy gets its own."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage

    def start(self) -> StateDict:
        return self.stage.start()

    def step(self, state: StateDict, iteration: int) -> Step:
        step = self.stage.step(state, iteration)
        entropy = {} if step.train is None else {"train_entropy": step.train}
        return replace(step, train=None, scalars=step.scalars | entropy)


def _likely_heads(model: DmvModel, sentences: list[Sentence]) -> tuple[Tensor, Tensor]:
    if not sentences:
        return torch.zeros(0, LIKELY_HEADS, dtype=torch.long), torch.zeros(0, LIKELY_HEADS)
    found = likely_heads(model, sentences, LIKELY_HEADS)
    return found.heads, found.posteriors


def _renumbered(heads: Tensor, is_read: Tensor, lengths: Tensor) -> Tensor:
    """[tokens, k] heads, by their numbers among the tokens that are read."""
    before = pad(is_read.cumsum(0), (1, 0))  # how many such tokens stand before each place
    starts = (lengths.cumsum(0) - lengths).repeat_interleave(lengths)[:, None]
    numbers = take(before, starts + heads) - take(before, starts)
    is_dropped = (heads > 0) & ~take(pad(is_read, (1, 0)), starts + heads)
    return numbers.masked_fill_(is_dropped, NO_HEAD)
