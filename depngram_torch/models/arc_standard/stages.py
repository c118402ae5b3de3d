"""The stages of training. Their dev figures are per word, and given the gold derivation."""

import math

import torch
from torch import Tensor

from depngram_torch.models.arc_standard.forest import Forest
from depngram_torch.models.arc_standard.growing import Examples, grow
from depngram_torch.models.arc_standard.maxent import Classifier
from depngram_torch.models.arc_standard.objective import Choices, Objective
from depngram_torch.models.arc_standard.smoothing import HeldOut, first_weights
from depngram_torch.models.arc_standard.treebank import Decisions
from depngram_torch.models.learner import Stage, State, Step

LBFGS_STEPS = 20  # in one iteration


def _perplexity(probs: Tensor) -> float:
    return math.exp(-float(probs.log().mean()))


class ClassifierStage(Stage):
    """Each iteration starts L-BFGS afresh, so that the weights are all the state there is."""

    def __init__(
        self,
        name: str,
        objective: Objective,
        dev: Choices,
        dev_words: int,
        first: Tensor,
        known: Tensor,
    ) -> None:
        self.name, self.objective = name, objective
        self.dev, self.dev_words = dev, dev_words
        self.first, self.known = first, known

    def start(self) -> State:
        return {"weights": self.first}

    def step(self, state: State, iteration: int) -> Step:
        weights = self.objective.minimise(state["weights"], LBFGS_STEPS)
        classifier = Classifier(self.objective.layout, weights)
        dev = None
        if self.dev_words:
            dev = math.exp(-self.dev.log_likelihood(classifier) / self.dev_words)
        result = {"features": self.known, **classifier.tensors(self.name)}
        return Step({"weights": weights}, result, dev=dev)


class ForestStage(Stage):
    """One tree an iteration. All are kept, so the dev curve is a scalar and chooses nothing."""

    def __init__(
        self, examples: Examples, dev: Decisions, tags: int, words: int, seed: int
    ) -> None:
        self.examples, self.dev = examples, dev
        self.tags, self.words, self.seed = tags, words, seed

    def start(self) -> State:
        return {"dev_totals": torch.zeros_like(self.dev.words, dtype=torch.float64)}

    def step(self, state: State, iteration: int) -> Step:
        # Only the low 32 bits of a seed count.
        generator = torch.Generator().manual_seed((self.seed * 100_003 + iteration) % 2**32)
        tree = grow(self.examples, self.tags, generator)
        totals, scalars = state.pop("dev_totals"), {}
        if len(totals):
            held_out = HeldOut(Forest([tree], self.tags, self.words), self.dev)
            totals = totals + held_out.probs(first_weights(totals.device))
            scalars["dev_word_perplexity"] = _perplexity(totals / iteration)
        trees = state | tree.tensors(iteration - 1)
        return Step({**trees, "dev_totals": totals}, trees, scalars=scalars)


class SmoothingStage(Stage):
    """EM on the forest's interpolation weights."""

    def __init__(self, held_out: HeldOut, device: torch.device) -> None:
        self.held_out, self.device = held_out, device

    def start(self) -> State:
        return {"smoothing": first_weights(self.device)}

    def step(self, state: State, iteration: int) -> Step:
        weights = self.held_out.improve(state["smoothing"])
        dev = _perplexity(self.held_out.probs(weights))
        return Step({"smoothing": weights}, {"smoothing": weights}, dev=dev)
