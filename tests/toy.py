"""A model whose training is scripted, for tests of the loop and the store."""

import sys
from dataclasses import dataclass

import torch

from depngram_torch.models import registry
from depngram_torch.protocol.learner import Budget, Learner, MemoryEstimate, Stage, Step
from depngram_torch.protocol.model import ModelSettings, TrainedModel

SENTENCES = ["a b c", "a b", "b c a a", "c"]


@dataclass(frozen=True)
class Settings(ModelSettings):
    curve: tuple[float, ...] = ()  # on dev, for each iteration of either stage
    settles: int | None = None
    memory: int = 0

    def length_limit(self):
        return 6


class Model(TrainedModel):
    """Each word halves the probability, and "never" has none."""

    kind = "toy"

    def _log_probs(self, sentences):
        return torch.tensor([("never" not in s.tokens) / 2 ** len(s) for s in sentences]).log()

    def tensors(self):
        return self.numbers

    def strings(self):
        return self.lists

    @classmethod
    def restore(cls, stored):
        model = cls(stored.settings, stored.vocabulary, stored.preprocessing)
        model.numbers, model.lists = stored.tensors, stored.strings
        return model


class Counting(Stage):
    """The state is the list of all iterations that led to it, through every stage."""

    def __init__(self, settings, kept):
        self.settings = settings
        self.earlier = kept[-1]["trail"] if kept else torch.zeros(0)

    def start(self):
        return {"trail": self.earlier}

    def step(self, state, iteration):
        trail = torch.cat([state.pop("trail"), torch.tensor([float(iteration)])])
        both = {"trail": trail, "last": trail[-1:]}  # one dict, of tensors that share memory
        dev = self.settings.curve[iteration - 1] if self.settings.curve else None
        settled = iteration == self.settings.settles
        return Step(both, both, 100 / len(trail), dev, {"weight": iteration / 8}, settled)


class ToyLearner(Learner):
    def budgets(self):
        first = Budget("first", 3, fewest=0)
        return [first, Budget("fixed", 1, adjustable=False), Budget("last", 2)]

    def memory(self):
        return MemoryEstimate(self.settings.memory)

    def stage(self, kept, iterations):
        return Counting(self.settings, kept)

    def model(self, kept):
        model = Model(self.settings, self.data.vocabulary, self.data.preprocessing)
        model.numbers, model.lists = kept[-1], {"tags": ["NOUN", "名詞"]}
        return model


FAMILY = registry.Family(Settings, Model, ToyLearner)


def install(monkeypatch):
    monkeypatch.setattr(registry, "KINDS", (*registry.KINDS, "toy"))
    monkeypatch.setitem(sys.modules, "depngram_torch.models.toy", sys.modules[__name__])
