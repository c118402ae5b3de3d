"""What the linear models and the networks learn from: the trees, and a sample of the raw text."""

from collections.abc import Callable

import numpy as np
import torch

from depngram_torch.models.dmv import DmvModel
from depngram_torch.models.parser.annotation import Annotation, Inventory
from depngram_torch.models.parser.cross_validation import held_out_rows, number_copies
from depngram_torch.models.parser.encoding import EncodedText
from depngram_torch.models.parser.morphology import GivenMorphology
from depngram_torch.models.parser.pretrained import Encoder
from depngram_torch.models.parser.settings import ParserSettings
from depngram_torch.models.parser.vectors import WordVectors
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.sentence import Sentence


class Material:
    """The trees are the first sentences of `text`."""

    def __init__(
        self,
        settings: ParserSettings,
        runtime: Runtime,
        random: Callable[[str], np.random.Generator],
        trees: list[Sentence],
        raw: list[Sentence],
        dmv: DmvModel,
        vectors: WordVectors,
        encoder: Encoder | None,
    ) -> None:
        self.settings, self.runtime, self.random = settings, runtime, random
        self.trees, self.vectors, sentences = trees, vectors, trees + raw
        self.text = EncodedText.of(sentences, dmv, vectors, encoder)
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
