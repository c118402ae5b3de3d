"""The trained model. Its P(S) is the sum over the final beam, and so a lower bound."""

import math
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.models.arc_standard.beam import Search
from depngram_torch.models.arc_standard.hypotheses import Hypotheses
from depngram_torch.models.arc_standard.oracle import rebuild
from depngram_torch.models.arc_standard.parser import Parser
from depngram_torch.models.arc_standard.sampling import draw
from depngram_torch.models.arc_standard.settings import ArcStandardSettings
from depngram_torch.models.arc_standard.stacks import Stacks
from depngram_torch.models.arc_standard.treebank import Scheme
from depngram_torch.models.base import Decode, Draws, LanguageModel, Stored
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree
from depngram_torch.text.vocabulary import EOS, Vocabulary

BATCH = 200_000  # words x beam
DRAWS = 256  # sentences drawn side by side


class ArcStandardModel(LanguageModel[ArcStandardSettings]):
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
            columns = (
                rows.tolist(),
                pool.histories(final.stacks),
                final.best.tolist(),
                final.total.tolist(),
            )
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
