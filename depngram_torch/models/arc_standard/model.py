"""The arc-standard model and its settings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import EOS, Vocabulary
from depngram_torch.errors import UserError
from depngram_torch.models.arc_standard.beam import Hypotheses, Search
from depngram_torch.models.arc_standard.parser import Parser, draw
from depngram_torch.models.arc_standard.stacks import Stacks
from depngram_torch.models.arc_standard.treebank import Scheme, rebuild
from depngram_torch.protocol.model import ModelSettings, Stored
from depngram_torch.protocol.sampling import Draws, Sampling
from depngram_torch.protocol.trees import Decode
from depngram_torch.scoring.models import TreeModel
from depngram_torch.settings import at_least, within
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree

BATCH = 200_000  # words x beam
DRAWS = 256  # sentences drawn side by side


@dataclass(frozen=True)
class ArcStandardSettings(ModelSettings):
    """The `model.*` keys."""

    labelled: bool = True
    trees: int = 40
    beam: int = 10
    item_cost: float | None = 0.3  # None is the paper's ln 4L
    transition_sigma: float = 0.45
    tag_sigma: float = 0.3

    def __post_init__(self) -> None:
        at_least("model.trees", self.trees, 1)
        at_least("model.beam", self.beam, 1)
        within("model.item_cost", self.item_cost, 0, 100)
        within("model.transition_sigma", self.transition_sigma, 0.001, 1000)
        within("model.tag_sigma", self.tag_sigma, 0.001, 1000)


class ArcStandardModel(TreeModel[ArcStandardSettings], Sampling[ArcStandardSettings]):
    """P(S) is Eq. 1 summed over the final beam (Section 4.5), and so a lower bound."""

    kind = "arc_standard"

    def __init__(
        self,
        settings: ArcStandardSettings,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        scheme: Scheme,
        tensors: dict[str, Tensor],
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.scheme = scheme
        self.parser = Parser(tensors, scheme, settings.labelled, len(vocabulary))
        self._tensors = tensors

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        scores = torch.empty(len(sentences), dtype=torch.float64)
        for rows, final, _ in self._search(sentences):
            scores[rows] = final.total.cpu()
        return scores

    def _parse(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        if decode != "viterbi":
            raise UserError(
                "An arc_standard model has only its best derivation; use decode=viterbi."
            )
        labels = [*self.scheme.labels, self.scheme.root_label]  # the root's is numbered -1
        trees = {}
        for rows, final, pool in self._search(sentences):
            scores = final.best.tolist(), final.total.tolist()
            columns = rows.tolist(), pool.histories(final.stacks), *scores
            for row, (transitions, tags), best, total in zip(*columns, strict=True):
                heads, arcs = rebuild(transitions)
                trees[row] = Tree(
                    sentences[row].words,
                    heads,
                    best,
                    total,
                    labels=[labels[arc] for arc in arcs] if self.settings.labelled else None,
                    tags=[self.scheme.tags[tag] for tag in tags],
                )
        return [trees[row] for row in range(len(sentences))]

    def _search(self, sentences: list[Sentence]) -> Iterator[tuple[Tensor, Hypotheses, Stacks]]:
        """Batch by batch, in alphabetical order so that equal prefixes meet."""
        if not sentences:
            return
        beam, item_cost = self.settings.beam, self.settings.item_cost
        if item_cost is None:
            item_cost = math.log(4 * len(self.scheme.labels))
        tokens = [sentence.tokens for sentence in sentences]
        corpus = self.vocabulary.encode(tokens)
        order = torch.tensor(sorted(range(len(tokens)), key=tokens.__getitem__))
        batches = corpus.lengths[order].cumsum(0) // max(BATCH // beam, 1)
        for rows in order.split(batches.unique_consecutive(return_counts=True)[1].tolist()):
            words = torch.nn.functional.pad(corpus.padded(rows, EOS), (0, 0, 0, 1), value=EOS)
            search = Search(self.parser, beam, item_cost)
            yield rows, search.run(words.to(self.parser.known.device)), search.pool

    def _draws(self, seed: int, max_length: int) -> Draws:
        generator = torch.Generator().manual_seed(seed)
        while True:
            yield draw(self.parser, DRAWS, max_length, generator), DRAWS

    def summary(self) -> dict[str, Any]:
        nodes = sum(len(tree.questions) for tree in self.parser.forest.trees)
        lifted = int(self._tensors["lifted_trees"])
        return {**super().summary(), "forest_nodes": nodes, "lifted_trees": lifted}

    def tensors(self) -> dict[str, Tensor]:
        return dict(self._tensors)

    def strings(self) -> dict[str, list[str]]:
        scheme = self.scheme
        return {"tags": scheme.tags, "labels": scheme.labels, "root_label": [scheme.root_label]}

    @classmethod
    def restore(cls, stored: Stored[ArcStandardSettings]) -> Self:
        strings = stored.strings
        scheme = Scheme(strings["tags"], strings["labels"], strings["root_label"][0])
        return cls(stored.settings, stored.vocabulary, stored.preprocessing, scheme, stored.tensors)
