"""Trains the two classifiers, then the forest, then its interpolation weights."""

import logging
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from depngram_torch.models.arc_standard.forest import Forest
from depngram_torch.models.arc_standard.growing import DecisionTree, Examples
from depngram_torch.models.arc_standard.maxent import Layout
from depngram_torch.models.arc_standard.model import ArcStandardModel
from depngram_torch.models.arc_standard.objective import Choices, Objective
from depngram_torch.models.arc_standard.settings import ArcStandardSettings
from depngram_torch.models.arc_standard.smoothing import HeldOut, first_weights
from depngram_torch.models.arc_standard.stacks import allowed, atom_columns
from depngram_torch.models.arc_standard.stages import ClassifierStage, ForestStage, SmoothingStage
from depngram_torch.models.arc_standard.templates import Templates
from depngram_torch.models.arc_standard.treebank import (
    Decisions,
    Scheme,
    check_treebank,
    is_annotated,
)
from depngram_torch.models.learner import Budget, Learner, Stage, State
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.dataset import Dataset
from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

EM_ITERATIONS = 8
HELD_OUT_WORDS = 50_000  # plenty for a few hundred weights; more would only take memory


class ArcStandardLearner(Learner[ArcStandardSettings]):
    def __init__(self, settings: ArcStandardSettings, data: Dataset, runtime: Runtime) -> None:
        super().__init__(settings, data, runtime)
        check_treebank(data.train, settings.labelled, data.preprocessing.tag_column)
        self.scheme = Scheme.of(data.train, settings.labelled)
        self.words, self.tags = len(data.vocabulary), len(self.scheme.tags)
        self.templates = Templates(
            settings.labelled, self.words, self.tags, len(self.scheme.labels)
        )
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

    def memory_needed(self) -> int:
        words, trees = self.train.words, self.settings.trees
        held_out = sum(map(len, self.held_out))
        classifiers = words * (9000 if self.settings.labelled else 4000)
        return max(classifiers, words * (2000 + 80 * trees) + held_out * 400 * trees)

    def memory_remedies(self) -> str:
        return "set model.labelled=false, lower model.trees or train on fewer sentences"

    def stage(self, kept: Sequence[State], iterations: int) -> Stage:
        name = self.budgets()[len(kept)].name
        if name == "forest":
            train = self._train_steps
            columns = train.words.new_tensor(atom_columns(self.settings.labelled))
            base = 1 + max(self.words, self.tags, len(self.scheme.labels))
            examples = Examples(train.atoms[train.shifts], train.tags, train.words, columns, base)
            return ForestStage(examples, self._dev_steps, self.tags, self.words, self.runtime.seed)
        if name == "smoothing":
            forest = Forest(DecisionTree.all_in(kept[-1]), self.tags, self.words)
            return SmoothingStage(HeldOut(forest, self._dev_steps), self.runtime.device)
        known = kept[0]["features"] if kept else self.templates.collect(self._train_steps.atoms)
        return self._classifier_stage(name, known)

    def model(self, kept: Sequence[State]) -> ArcStandardModel:
        tensors = {
            "smoothing": first_weights(self.runtime.device),
            "lifted_trees": torch.tensor(self._train_steps.lifted),
        }
        for result in kept:
            tensors |= result
        data = self.data
        return ArcStandardModel(
            self.settings, data.vocabulary, data.preprocessing, self.scheme, tensors
        )

    def _classifier_stage(self, name: str, known: Tensor) -> Stage:
        of_tags = name == "tags"
        classes = self.tags if of_tags else self.scheme.transitions

        def choices(steps: Decisions) -> Choices:
            if of_tags:
                return Choices(
                    self.templates.features(known, steps.atoms[steps.shifts]), steps.tags
                )
            features = self.templates.features(known, steps.atoms)
            return Choices(features, steps.transitions, allowed(steps.atoms, classes))

        train = choices(self._train_steps)
        layout = Layout.observe(train.features, train.outcomes, len(known), classes)
        sigma = self.settings.tag_sigma if of_tags else self.settings.transition_sigma
        first = known.new_zeros(len(layout), dtype=self.runtime.dtype)
        objective = Objective(layout, train, sigma)
        dev_words = len(self._dev_steps.words)
        return ClassifierStage(name, objective, choices(self._dev_steps), dev_words, first, known)

    @cached_property
    def _train_steps(self) -> Decisions:
        train = Decisions.of(
            self.data.train, self.data.vocabulary, self.scheme, self.runtime.device
        )
        logger.info(f"Lifted {train.lifted:,} non-projective trees")
        return train

    @cached_property
    def _dev_steps(self) -> Decisions:
        return Decisions.of(self.held_out, self.data.vocabulary, self.scheme, self.runtime.device)


def _held_out(dev: list[Sentence]) -> list[Sentence]:
    """The dev sentences that have trees and tags, evenly thinned if there are very many."""
    annotated = list(filter(is_annotated, dev))
    return annotated[:: 1 + sum(map(len, annotated)) // HELD_OUT_WORDS]
