"""Trains the two maximum-entropy models, then the random forest, then its interpolation weights.

The dev figures of these stages are per word, and given the gold derivation.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from depngram_torch.corpus.dataset import Dataset
from depngram_torch.models.arc_standard.decision_tree import DecisionTree, Examples, grow
from depngram_torch.models.arc_standard.forest import HeldOut, RandomForest, first_weights
from depngram_torch.models.arc_standard.maxent import (
    Choices,
    Classifier,
    Objective,
    Templates,
    WeightIndex,
)
from depngram_torch.models.arc_standard.model import ArcStandardModel, ArcStandardSettings
from depngram_torch.models.arc_standard.stacks import allowed, atom_columns
from depngram_torch.models.arc_standard.treebank import (
    Decisions,
    Scheme,
    check_treebank,
    is_annotated,
)
from depngram_torch.protocol.learner import Budget, Learner, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.sentence import Sentence

LBFGS_STEPS = 20  # in one iteration
logger = logging.getLogger(__name__)
EM_ITERATIONS = 8
HELD_OUT_WORDS = 50_000  # plenty for a few hundred weights; more would only take memory


def _perplexity(probs: Tensor) -> float:
    return math.exp(-float(probs.log().mean()))


@dataclass
class ClassifierStage(Stage):
    """Minimises Eq. 5. Each iteration starts L-BFGS afresh, so the weights are the whole state."""

    name: str
    objective: Objective
    dev: Choices
    train_words: int
    dev_words: int
    first: Tensor  # the weights to start from
    known: Tensor  # the keys of the features

    def start(self) -> StateDict:
        return {"weights": self.first}

    def step(self, state: StateDict, iteration: int) -> Step:
        train = math.exp(-self.objective.log_likelihood(state["weights"]) / self.train_words)
        weights = self.objective.minimise(state["weights"], LBFGS_STEPS)
        classifier = Classifier(self.objective.index, weights)
        dev = None
        if self.dev_words:
            dev = math.exp(-self.dev.log_likelihood(classifier) / self.dev_words)
        result = {"features": self.known, **classifier.tensors(self.name)}
        return Step({"weights": weights}, result, dev=dev, scalars={"train_perplexity": train})


@dataclass
class ForestStage(Stage):
    """Grows one tree an iteration. All are kept, so the dev curve chooses nothing."""

    examples: Examples
    dev: Decisions
    tags: int
    words: int
    seed: int

    def start(self) -> StateDict:
        return {"dev_totals": torch.zeros_like(self.dev.words, dtype=torch.float64)}

    def step(self, state: StateDict, iteration: int) -> Step:
        # Only the low 32 bits of a seed count.
        generator = torch.Generator().manual_seed((self.seed * 100_003 + iteration) % 2**32)
        tree = grow(self.examples, self.tags, generator)
        totals, scalars = state.pop("dev_totals"), {}
        if len(totals):
            held_out = HeldOut(RandomForest([tree], self.tags, self.words), self.dev)
            totals = totals + held_out.probs(first_weights(totals.device))
            dev = _perplexity(totals / iteration)
            scalars = {"dev_perplexity": dev, "dev_word_perplexity": dev}
        trees = state | tree.tensors(iteration - 1)
        return Step({**trees, "dev_totals": totals}, trees, scalars=scalars)


@dataclass
class SmoothingStage(Stage):
    """EM on the forest's interpolation weights."""

    held_out: HeldOut
    device: torch.device

    def start(self) -> StateDict:
        return {"smoothing": first_weights(self.device)}

    def step(self, state: StateDict, iteration: int) -> Step:
        weights = self.held_out.improve(state["smoothing"])
        dev = _perplexity(self.held_out.probs(weights))
        return Step({"smoothing": weights}, {"smoothing": weights}, dev=dev)


class ArcStandardLearner(Learner[ArcStandardSettings]):
    def __init__(self, settings: ArcStandardSettings, data: Dataset, runtime: Runtime) -> None:
        super().__init__(settings, data, runtime)
        check_treebank(data.train, settings.labelled)
        self.scheme = Scheme.of(data.train, settings.labelled)
        self.words, self.tags = len(data.vocabulary), len(self.scheme.tags)
        self.labels = len(self.scheme.labels)
        self.templates = Templates(settings.labelled, self.words, self.tags, self.labels)
        self.held_out = _held_out(data.dev)
        if data.dev and not self.held_out:
            logger.warning(
                "data.dev has no trees or no tags, so the forest's weights are not fitted; "
                "give a treebank as data.dev, or leave it out."
            )

    def budgets(self) -> list[Budget]:
        budgets = [Budget("transitions", 3), Budget("tags", 2)]
        budgets.append(Budget("forest", self.settings.trees, adjustable=False))
        if self.held_out:
            budgets.append(Budget("smoothing", EM_ITERATIONS, adjustable=False))
        return budgets

    def memory(self) -> MemoryEstimate:
        words, trees = self.train.words, self.settings.trees
        held_out = sum(map(len, self.held_out))
        classifiers = words * (9000 if self.settings.labelled else 4000)
        return MemoryEstimate(
            device=max(classifiers, words * (2000 + 80 * trees) + held_out * 400 * trees),
            remedies="set model.labelled=false, lower model.trees or train on fewer sentences",
        )

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        name = self.budgets()[len(kept)].name
        if name == "forest":
            train = self._train_steps
            columns = train.words.new_tensor(atom_columns(self.settings.labelled))
            base = 1 + max(self.words, self.tags, self.labels)
            examples = Examples(train.atoms[train.shifts], train.tags, train.words, columns, base)
            return ForestStage(examples, self._dev_steps, self.tags, self.words, self.runtime.seed)
        if name == "smoothing":
            forest = RandomForest(DecisionTree.all_in(kept[-1]), self.tags, self.words)
            return SmoothingStage(HeldOut(forest, self._dev_steps), self.runtime.device)
        known = kept[0]["features"] if kept else self.templates.collect(self._train_steps.atoms)
        return self._classifier_stage(name, known)

    def model(self, kept: Sequence[StateDict]) -> ArcStandardModel:
        tensors = {
            "smoothing": first_weights(self.runtime.device),
            "lifted_trees": torch.tensor(self._train_steps.lifted),
        }
        for result in kept:
            tensors |= result
        text = self.data.vocabulary, self.data.preprocessing
        return ArcStandardModel(self.settings, *text, self.scheme, tensors)

    def _classifier_stage(self, name: str, known: Tensor) -> Stage:
        of_tags = name == "tags"
        classes = self.tags if of_tags else self.scheme.transitions

        def choices(steps: Decisions) -> Choices:
            atoms = steps.atoms[steps.shifts] if of_tags else steps.atoms
            features = self.templates.features(known, atoms)
            if of_tags:
                return Choices(features, steps.tags)
            return Choices(features, steps.transitions, allowed(steps.atoms, classes))

        train = choices(self._train_steps)
        index = WeightIndex.observe(train.features, train.outcomes, len(known), classes)
        sigma = self.settings.tag_sigma if of_tags else self.settings.transition_sigma
        first = known.new_zeros(len(index), dtype=self.runtime.dtype)
        objective = Objective(index, train, sigma)
        words = len(self._train_steps.words), len(self._dev_steps.words)
        return ClassifierStage(name, objective, choices(self._dev_steps), *words, first, known)

    @cached_property
    def _train_steps(self) -> Decisions:
        train = self._decisions(self.data.train)
        logger.info(f"Lifted {train.lifted:,} non-projective trees")
        return train

    @cached_property
    def _dev_steps(self) -> Decisions:
        return self._decisions(self.held_out)

    def _decisions(self, sentences: Sequence[Sentence]) -> Decisions:
        return Decisions.of(sentences, self.data.vocabulary, self.scheme, self.runtime.device)


def _held_out(dev: list[Sentence]) -> list[Sentence]:
    """The dev sentences that have trees and tags, evenly thinned if there are very many."""
    annotated = list(filter(is_annotated, dev))
    return annotated[:: 1 + sum(map(len, annotated)) // HELD_OUT_WORDS]
