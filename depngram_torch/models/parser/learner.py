"""Training: `dmv`'s two stages, the word vectors, the linear models, and then the networks.

The last two are done once on all the trees, and once more for each fold of the cross-validation.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import torch

from depngram_torch.corpus.dataset import Dataset
from depngram_torch.corpus.treebank import without_placeholders
from depngram_torch.errors import UserError
from depngram_torch.learning.state import add_prefix, select_prefix
from depngram_torch.models.dmv import DmvLearner, Lexicon, TypeCounts, on_one_thread
from depngram_torch.models.parser.annotation import Annotation
from depngram_torch.models.parser.crossing import needs_crossing_links
from depngram_torch.models.parser.linear import LinearTrainer
from depngram_torch.models.parser.material import Material
from depngram_torch.models.parser.model import ParserModel
from depngram_torch.models.parser.network_training import NetworkTraining
from depngram_torch.models.parser.pretrained import Encoder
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
RAW_WORDS_ENCODED = 42_000  # in its place with a pretrained encoder, which is slow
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
        self.encoder = None
        if name := settings.encoder:
            name = str(Path(name).resolve()) if Path(name).is_dir() else name
            self.settings = replace(self.settings, encoder=name)
            self.encoder = Encoder(name, runtime.device)
        self._material: Material | None = None

    def budgets(self) -> list[Budget]:
        dmv = [replace(b, name=f"dmv_{b.name}", adjustable=False) for b in self.dmv.budgets()]
        once = [Budget(name, 1, adjustable=False) for name in ("vectors", "linear")]
        return [*dmv, *once, Budget("networks", EPOCHS)]

    def memory(self) -> MemoryEstimate:
        dmv, given = self.dmv.memory(), sum(map(len, self.trees))
        vectors = 20_000 * min(len(self.data.vocabulary), MOST_TYPES)
        tokens = 1500 * min(self.data.train.word_count, given + RAW_WORDS) + 8000 * given
        encoded = 10_000 * (given + RAW_WORDS_ENCODED) if self.encoder else 0
        return replace(dmv, host=dmv.host + max(vectors, tokens + encoded))

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        if len(kept) < VECTORS:
            return self.dmv.stage(kept, iterations)
        if len(kept) == VECTORS:
            return _Vectors(self, kept[DMV_CLASSES])
        if len(kept) == LINEAR:
            return _Linear(self.material(kept))
        return NetworkTraining(self.material(kept), kept[LINEAR], iterations)

    def model(self, kept: Sequence[StateDict]) -> ParserModel:
        material, linear = self.material(kept), select_prefix("0", kept[LINEAR])
        tensors = self.dmv.model(kept).tensors() | kept[VECTORS] | kept[NETWORKS]
        strings = {"tags": material.inventory.tags, "labels": material.inventory.labels}
        if morphology := select_prefix("morphology", linear):
            tensors |= add_prefix("morphology", morphology)
            completed = (linear[f"completed_{name}"].cpu() for name in Annotation._fields)
            strings |= material.morphology(Annotation(*completed)).strings()
        if self.encoder:
            tensors["encoder.fingerprint"] = self.encoder.fingerprint()
        parts = self.settings, self.data.vocabulary, self.data.preprocessing
        return ParserModel(*parts, strings, tensors | material.inventory.tensors())

    def material(self, kept: Sequence[StateDict]) -> Material:
        if self._material is None:
            dmv = self.dmv.model(kept)
            inputs = self._raw_sample(), dmv, WordVectors(dmv.lexicon, kept[VECTORS]["vectors"])
            run = self.settings, self.runtime, self.dmv.random
            self._material = Material(*run, self.trees, *inputs, self.encoder)
        return self._material

    def _raw_sample(self) -> list[Sentence]:
        rows = self.dmv.random("raw text").permutation(len(self.raw_lengths))
        rows = rows[self.raw_lengths[rows] <= LONGEST_RAW]
        words = RAW_WORDS_ENCODED if self.encoder else RAW_WORDS
        rows = rows[self.raw_lengths[rows].cumsum() <= words]
        return [self.data.train[row] for row in rows.tolist()]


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
    def __init__(self, material: Material) -> None:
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
