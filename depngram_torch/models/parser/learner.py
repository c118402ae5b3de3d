"""Training: `dmv`'s two stages, the word vectors, the linear models, and then the networks.

The last two are done once on all the trees, and once more for each fold of the cross-validation.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain

import numpy as np
import torch

from depngram_torch.corpus.dataset import Dataset
from depngram_torch.corpus.treebank import without_placeholders
from depngram_torch.counts.table import numbered
from depngram_torch.errors import UserError
from depngram_torch.learning.state import add_prefix, select_prefix
from depngram_torch.models.dmv import DmvLearner, Lexicon, TypeCounts, on_one_thread
from depngram_torch.models.parser.annotation import Annotation, Inventory
from depngram_torch.models.parser.cross_validation import Tally, held_out_rows, number_copies, tally
from depngram_torch.models.parser.crossing import needs_crossing_links
from depngram_torch.models.parser.encoding import EncodedText
from depngram_torch.models.parser.ensemble import Ensemble
from depngram_torch.models.parser.linear import LinearParser, LinearTrainer
from depngram_torch.models.parser.model import ParserModel
from depngram_torch.models.parser.morphology import GivenMorphology
from depngram_torch.models.parser.network import Network, embedded_keys
from depngram_torch.models.parser.self_training import (
    Epoch,
    Targets,
    given_targets,
    predicted_targets,
)
from depngram_torch.models.parser.settings import ParserSettings
from depngram_torch.models.parser.vectors import MOST_TYPES, WordVectors, learn_vectors
from depngram_torch.protocol.learner import Budget, Learner, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.threads import side_by_side
from depngram_torch.text.sentence import NO_HEAD, Sentence

logger = logging.getLogger(__name__)

DMV_CLASSES, DMV_TREES, VECTORS, LINEAR, NETWORKS = range(5)  # the stages
EPOCHS = 8
RAW_WORDS, LONGEST_RAW = 120_000, 40  # the sample of the raw text that the networks learn from
RAW_WORDS_AN_EPOCH = 14_000  # at the least; more trees take more
GIVEN_BATCH, RAW_BATCH = 400, 640  # words
LINEAR_ALONE = 0.4  # the share of the epochs in which the networks have no say in the targets
LINEAR_SHARE = 0.25  # of the ensemble's scores, where there is enough text for the networks
ENSEMBLE_TEMPERATURE = 1.0  # over that of the linear models
CPU = torch.device("cpu")


class ParserLearner(Learner[ParserSettings]):
    def __init__(self, settings: ParserSettings, data: Dataset, runtime: Runtime) -> None:
        super().__init__(settings, data, runtime)
        self.dmv = DmvLearner(settings, data, runtime)
        self.dmv.alone = False
        self.trees = _usable_trees(data.trees, settings.keep_placeholders)
        self.raw_lengths = data.train.lengths[: len(data.train) - len(data.trees)]
        if any(s.heads for s in (data.train.annotated or [])[: len(self.raw_lengths)]):
            logger.warning(
                "Only the words of data.train are read; to learn from its trees, "
                "give them as data.trees."
            )
        if data.preprocessing.tag_column == "xpos":  # the tags are that column already
            self.trees = [replace(tree, xpos=None) for tree in self.trees]
        if settings.projective is None:
            self.settings = replace(settings, projective=not needs_crossing_links(self.trees))
        self._material: _Material | None = None

    def budgets(self) -> list[Budget]:
        dmv = [replace(b, name=f"dmv_{b.name}", adjustable=False) for b in self.dmv.budgets()]
        once = [Budget(name, 1, adjustable=False) for name in ("vectors", "linear")]
        return [*dmv, *once, Budget("networks", EPOCHS)]

    def memory(self) -> MemoryEstimate:
        dmv, given = self.dmv.memory(), sum(map(len, self.trees))
        vectors = 20_000 * min(len(self.data.vocabulary), MOST_TYPES)
        tokens = 1500 * min(self.data.train.word_count, given + RAW_WORDS) + 8000 * given
        return replace(dmv, host=dmv.host + max(vectors, tokens))

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        if len(kept) < VECTORS:
            return self.dmv.stage(kept, iterations)
        if len(kept) == VECTORS:
            return _Vectors(self, kept[DMV_CLASSES])
        if len(kept) == LINEAR:
            return _Linear(self.material(kept))
        return _Networks(self.material(kept), kept[LINEAR], iterations)

    def model(self, kept: Sequence[StateDict]) -> ParserModel:
        material, linear = self.material(kept), select_prefix("0", kept[LINEAR])
        tensors = self.dmv.model(kept).tensors() | kept[VECTORS] | kept[NETWORKS]
        strings = {"tags": material.inventory.tags, "labels": material.inventory.labels}
        if morphology := select_prefix("morphology", linear):
            tensors |= add_prefix("morphology", morphology)
            completed = (linear[f"completed_{name}"].cpu() for name in Annotation._fields)
            strings |= material.morphology(Annotation(*completed)).strings()
        parts = self.settings, self.data.vocabulary, self.data.preprocessing
        return ParserModel(*parts, strings, tensors | material.inventory.tensors())

    def material(self, kept: Sequence[StateDict]) -> "_Material":
        self._material = self._material or _Material(self, kept)
        return self._material


def _usable_trees(trees: list[Sentence], keep_placeholders: bool) -> list[Sentence]:
    """Those that say anything, once the placeholders are blanked."""
    if not keep_placeholders:
        tags = sum((tree.tags or []).count("X") for tree in trees)
        labels = sum((tree.labels or []).count("dep") for tree in trees)
        if tags or labels:
            logger.warning(
                f"In data.trees, X ({tags:,} tags) and dep ({labels:,} labels) count as _, since "
                "drafts have them for want of better; model.keep_placeholders=true learns them."
            )
        trees = list(map(without_placeholders, trees))
    if all(head == NO_HEAD for tree in trees for head in tree.given_heads):
        raise UserError("No word in data.trees has a head; fill in the HEAD column of some.")
    return [
        tree
        for tree in trees
        if {*tree.given_heads, *(tree.tags or ()), *(tree.labels or ())} - {NO_HEAD, "_"}
        or tree.lemmas
        or tree.xpos
        or tree.features
    ]


class _Material:
    """What the last two stages learn from: the trees, and after them a sample of the raw text."""

    def __init__(self, learner: ParserLearner, kept: Sequence[StateDict]) -> None:
        self.settings, self.runtime, trees = learner.settings, learner.runtime, learner.trees
        self.random = learner.dmv.random
        rows = self.random("raw text").permutation(len(learner.raw_lengths))
        rows = rows[learner.raw_lengths[rows] <= LONGEST_RAW]
        rows = rows[learner.raw_lengths[rows].cumsum() <= RAW_WORDS]
        sentences = trees + [learner.data.train[row] for row in rows.tolist()]
        dmv = learner.dmv.model(kept)
        self.trees, self.vectors = trees, WordVectors(dmv.lexicon, kept[VECTORS]["vectors"])
        self.text = EncodedText.of(sentences, dmv, self.vectors)
        self.inventory = inventory = Inventory.of_trees(
            trees, self.text, bool(self.settings.projective)
        )
        self.given = inventory.without_stale_labels(inventory.annotation(trees), self.text.is_word)
        self.raw_rows = torch.arange(len(trees), len(sentences))

        lengths, every = self.text.corpus.lengths[: len(trees)], torch.arange(len(trees))
        self.given_words, self.copies = int(lengths.sum()), number_copies(trees)
        # Split 0 is the model itself, and the others are the folds. With `model.folds=0`, two
        # folds without networks still calibrate the confidence.
        self.held_out = [
            every[:0],
            *held_out_rows(lengths, self.copies, self.settings.folds or 2, self.random("folds")),
        ]
        self.training_rows = [every[~torch.isin(every, rows)] for rows in self.held_out]

    def morphology(self, completed: Annotation) -> GivenMorphology:
        return GivenMorphology(self.trees, self.text, completed, self.inventory)

    def generator(self, purpose: str) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.random(purpose).integers(2**62)))


class _OneStep(Stage):
    def start(self) -> StateDict:
        return {}


class _Vectors(_OneStep):
    def __init__(self, learner: ParserLearner, classes: StateDict) -> None:
        words = learner.data.vocabulary.words
        self.lexicon, self.text = Lexicon(words, classes), TypeCounts(words, learner.dmv.train)

    def step(self, state: StateDict, iteration: int) -> Step:
        return Step({}, {"vectors": on_one_thread(lambda: learn_vectors(self.lexicon, self.text))})


class _Linear(_OneStep):
    def __init__(self, material: _Material) -> None:
        self.material = material

    def step(self, state: StateDict, iteration: int) -> Step:
        splits = side_by_side(self._fit, range(len(self.material.held_out)), CPU)
        return Step({}, dict(chain.from_iterable(split.items() for split in splits)))

    def _fit(self, split: int) -> StateDict:
        own = self.material
        rows, generator = own.training_rows[split], own.generator(f"linear {split}")
        trainer = LinearTrainer(own.text, rows, own.copies, own.given, own.inventory, generator)
        parser, completed = trainer.fit()
        tensors = parser.tensors() | {f"completed_{k}": v for k, v in completed._asdict().items()}
        if not split:  # the folds do not test it
            tensors |= add_prefix(
                "morphology", own.morphology(completed).fit(own.vectors, generator)
            )
        return add_prefix(str(split), tensors)


class _Networks(Stage):
    """An iteration is an epoch of every network: `model.networks`, and one for each fold."""

    def __init__(self, material: _Material, linear: StateDict, epochs: int) -> None:
        self.material, self.epochs, self.device = material, epochs, material.runtime.device
        self.keys, words = embedded_keys(material.text), material.given_words
        self.size = material.settings.size or (
            64 if words < 10_000 else 96 if words < 60_000 else 128
        )
        self.splits = range(sum(name.endswith(".arc_weights") for name in linear))
        own = [select_prefix(str(split), linear) for split in self.splits]
        self.linear = [LinearParser.restore(material.inventory, tensors) for tensors in own]
        self.completed_heads = [tensors["completed_heads"].cpu() for tensors in own]
        settings = material.settings
        self.names = [
            [f"{split}.{member}" for member in range(1 if split else settings.networks)]
            for split in (self.splits if settings.folds else [0])
        ]
        self.passes = 2 if words < 60_000 else 1  # over the trees, in an epoch
        # With little text the networks learn little, and the linear models keep more of the say.
        text_words = material.text.corpus.words
        self.linear_share = float(np.interp(text_words, [2000, 15_000], [0.7, LINEAR_SHARE]))

    def start(self) -> StateDict:
        state: StateDict = {}
        runtime = self.material.runtime
        for name in chain.from_iterable(self.names):
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.set_state(self.material.generator(name).get_state())
                network = Network(self.keys, self.size, self.material.inventory)
            weights = network.state_dict().items()
            placed = {key: tensor.to(runtime.device, runtime.dtype) for key, tensor in weights}
            state |= add_prefix(f"weights.{name}", placed)
        return state

    def step(self, state: StateDict, iteration: int) -> Step:
        trained = range(len(self.names))
        ensembles = [self._ensemble(state, split) for split in trained]
        annotate = partial(self._predicted_targets, ensembles, iteration)
        epochs = {}
        for split, predicted in enumerate(side_by_side(annotate, trained, self.device)):
            targets = self._given_targets[split] * self.passes + predicted
            for name, network in zip(self.names[split], ensembles[split].networks, strict=True):
                moments, generator = (
                    select_prefix(f"adam.{name}", state),
                    self.material.generator(f"{name} {iteration}"),
                )
                epochs[name] = Epoch(network, moments, targets, iteration, self.epochs, generator)
        state, losses = {}, []
        results = side_by_side(Epoch.run, list(epochs.values()), self.device)
        for (name, epoch), (loss, moments) in zip(epochs.items(), results, strict=True):
            state |= add_prefix(f"weights.{name}", epoch.network.state_dict())
            state |= add_prefix(f"adam.{name}", moments)
            losses.append(loss)

        is_last = iteration == self.epochs
        if self.material.settings.folds:
            total = self._test(ensembles, calibrate=is_last)
            temperature = total.temperature()
        else:  # the linear models' accuracy is not the parser's, so only their temperature is kept
            folds = [Ensemble(own, ensembles[0].networks, 1.0) for own in self.linear]
            temperature = self._test(folds if is_last else [], calibrate=True).temperature()
            total, temperature = Tally.total([]), temperature * ENSEMBLE_TEMPERATURE
        scalars = {f"cross_validated_{name}": share for name, share in total.accuracy().items()}
        result = ensembles[0].tensors() | numbered("tally", total)
        result["temperature"] = torch.tensor(temperature, dtype=torch.float64)
        return Step(state, result, scalars={"loss": losses[0]} | scalars)

    def _ensemble(self, state: StateDict, split: int) -> Ensemble:
        """With copies of the weights, which an epoch then changes."""
        networks = []
        for name in self.names[split]:
            weights = {
                key: own.clone() for key, own in select_prefix(f"weights.{name}", state).items()
            }
            networks.append(Network.restore(self.keys, self.material.inventory, weights))
        return Ensemble(self.linear[split], networks, self.linear_share)

    @cached_property
    def _given_targets(self) -> list[list[Targets]]:
        own = self.material
        words = min(max(own.given_words // 5, 60), GIVEN_BATCH * (2 if self.passes == 1 else 1))
        return [
            [
                given_targets(b, own.given, heads, own.inventory)
                for b in own.text.batches(rows, words)
            ]
            for rows, heads in zip(own.training_rows, self.completed_heads, strict=True)
        ]

    def _predicted_targets(
        self, ensembles: list[Ensemble], epoch: int, split: int
    ) -> list[Targets]:
        """For this epoch's part of the raw text. The parts go round if the text is short."""
        text, rows = self.material.text, self.material.raw_rows
        words = max(RAW_WORDS_AN_EPOCH, min(self.material.given_words, 30_000))
        count = round(words * len(rows) / max(int(text.corpus.lengths[rows].sum()), 1))
        rows = rows.roll(-(epoch - 1) * count)[:count]
        ensemble = ensembles[split]
        if epoch - 1 < LINEAR_ALONE * self.epochs - 0.5 or epoch == 1:
            ensemble = replace(ensemble, linear_share=1.0)
        return [predicted_targets(batch, ensemble) for batch in text.batches(rows, RAW_BATCH)]

    def _test(self, ensembles: list[Ensemble], calibrate: bool) -> Tally:
        """Each fold's ensemble on its held-out trees."""
        own = self.material

        def test(split: int) -> Tally:
            batches = own.text.batches(own.held_out[split], 2000)
            return Tally.total([tally(ensembles[split], b, own.given, calibrate) for b in batches])

        return Tally.total(list(side_by_side(test, range(1, len(ensembles)), self.device)))
