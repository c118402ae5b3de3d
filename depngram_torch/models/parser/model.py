"""The trained parser: tags, heads and labels for new sentences."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from depngram_torch.chart import DependencyCRF, best_heads
from depngram_torch.chart.constraints import constrain_arcs
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.counts.table import listed, numbered
from depngram_torch.models.dmv import DmvModel
from depngram_torch.models.parser.annotation import Annotation, Inventory
from depngram_torch.models.parser.cross_validation import Tally
from depngram_torch.models.parser.encoding import EncodedText, TokenBatch
from depngram_torch.models.parser.ensemble import Analysis, Ensemble
from depngram_torch.models.parser.settings import ParserSettings
from depngram_torch.models.parser.vectors import WordVectors
from depngram_torch.protocol.model import Stored
from depngram_torch.protocol.trees import Decode, KeepingLinks, ListingTrees
from depngram_torch.runtime.threads import side_by_side
from depngram_torch.scoring.models import TreeModel
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree, with_given_heads

ENCODED_AT_ONCE = 4000  # sentences
BATCH_WORDS = 2000

# From a distribution over trees to [batch, n + 1, k] heads, and [batch, k] whether each exists.
Pick = Callable[[DependencyCRF], tuple[Tensor, Tensor]]


class ParserModel(
    TreeModel[ParserSettings], ListingTrees[ParserSettings], KeepingLinks[ParserSettings]
):
    """P(tree | S) is a first-order CRF over projective trees. A sentence's score is `dmv`'s."""

    kind = "parser"
    measure = "entropy"
    ignores_case = True
    default_decode = "mbr"
    keeps_punctuation = True

    def __init__(
        self,
        settings: ParserSettings,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        inventory: Inventory,
        tensors: dict[str, Tensor],
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.dmv = DmvModel(settings, vocabulary, preprocessing, tensors)
        self.vectors = WordVectors(self.dmv.lexicon, tensors["vectors"])
        self.inventory, self.ensemble = inventory, Ensemble.restore(inventory, tensors)
        self.tally = Tally(*(counts.cpu() for counts in listed("tally", tensors)))
        self.temperature = float(tensors["temperature"])
        self.device = self.dmv.device

    def tensors(self) -> dict[str, Tensor]:
        tensors = self.dmv.tensors() | self.inventory.tensors() | self.ensemble.tensors()
        temperature = torch.tensor(self.temperature, dtype=torch.float64)
        tensors |= {"vectors": self.vectors.vectors, "temperature": temperature}
        return tensors | numbered("tally", self.tally)

    def strings(self) -> dict[str, list[str]]:
        return {"tags": self.inventory.tags, "labels": self.inventory.labels}

    @classmethod
    def restore(cls, stored: Stored[ParserSettings]) -> Self:
        parts = stored.settings, stored.vocabulary, stored.preprocessing
        return cls(*parts, Inventory.restore(stored.strings, stored.tensors), stored.tensors)

    def summary(self) -> dict[str, Any]:
        figures = self.tally.accuracy() | {"words": int(self.tally.scored[0])}
        cross_validated = {f"cross_validated_{name}": value for name, value in figures.items()}
        return super().summary() | cross_validated | {"temperature": round(self.temperature, 3)}

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        return self.dmv._log_probs(sentences)

    def _parse(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        return [tree for (tree,) in self._trees(sentences, partial(_best, decode))]

    def _parse_around(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        return [tree for (tree,) in self._trees(sentences, partial(_best, decode), keep=True)]

    def _best_parses(self, sentences: list[Sentence], top: int) -> list[list[Tree]]:
        return list(self._trees(sentences, lambda crf: (crf.topk(top), crf.kmax(top).isfinite())))

    def _trees(
        self, sentences: list[Sentence], pick: Pick, keep: bool = False
    ) -> Iterator[list[Tree]]:
        for start in range(0, len(sentences), ENCODED_AT_ONCE):
            some = sentences[start : start + ENCODED_AT_ONCE]
            text = EncodedText.of(some, self.dmv, self.vectors)
            given = self.inventory.annotation(some) if keep else None
            batches = text.batches(torch.arange(len(some)), BATCH_WORDS)
            trees: dict[int, list[Tree]] = {}
            work = partial(self._batch_trees, some, pick, given)
            for found in side_by_side(work, batches, self.device):
                trees |= found
            yield from (trees[row] for row in range(len(some)))

    @torch.no_grad()
    def _batch_trees(
        self, sentences: Sequence[Sentence], pick: Pick, given: Annotation | None, batch: TokenBatch
    ) -> dict[int, list[Tree]]:
        """The trees of a batch's sentences, by their rows."""
        given = None if given is None else given.of_batch(batch)
        analysis, rows = Analysis(self.ensemble, batch, given), batch.rows.tolist()
        allowed = every = DependencyCRF(analysis.arcs / self.temperature, batch.lengths)
        if given is not None:
            penalties = constrain_arcs(given.heads, batch.lengths).penalties
            allowed = DependencyCRF(every.scores + penalties.to(every.scores), batch.lengths)
        picked, exists = pick(allowed)
        totals = batch.text.log_probs[batch.rows]
        trees: dict[int, list[Tree]] = {row: [] for row in rows}
        for heads, is_tree in zip(picked.unbind(2), exists.T.tolist(), strict=True):
            log_probs = totals + every.log_prob(heads).cpu()
            posteriors = allowed.marginals.gather(2, heads[..., None])[..., 0].clamp(0, 1)
            labelled = heads.cpu() if given is None else _with_lost_links(heads.cpu(), given, batch)
            labels = analysis.label_log_probs(labelled).argmax(2)
            by_word = (x[:, 1:].tolist() for x in (heads, posteriors, analysis.tags, labels))
            columns = zip(rows, is_tree, log_probs.tolist(), totals.tolist(), *by_word, strict=True)
            for row, wanted, log_prob, total, *values in columns:
                own_heads, shares, tags, own_labels = (x[: len(sentences[row])] for x in values)
                tree = Tree(sentences[row].words, own_heads, log_prob, total, posteriors=shares)
                tree.tags = [self.inventory.tags[tag] for tag in tags]
                tree.labels = [self.inventory.labels[label] for label in own_labels]
                trees[row] += [tree] if wanted else []
        return trees


def _best(decode: Decode, crf: DependencyCRF) -> tuple[Tensor, Tensor]:
    """The likeliest tree, or the one with the most expected correct heads."""
    if decode == "viterbi":
        heads = crf.argmax
    else:  # an arc that is ruled out, or lost at a cost, has a posterior of exactly 0
        heads = best_heads(crf.marginals.masked_fill(crf.marginals == 0, -1e4), crf.lens)
    return heads[..., None], torch.ones(len(heads), 1, dtype=torch.bool)


def _with_lost_links(heads: Tensor, given: Annotation, batch: TokenBatch) -> Tensor:
    """The trees as they will be written, with the given links that no projective tree has."""
    heads = heads.clone()
    for row in ((given.heads >= 0) & (given.heads != heads)).any(1).nonzero()[:, 0].tolist():
        own = slice(1, int(batch.lengths[row]) + 1)
        merged = with_given_heads(heads[row, own].tolist(), given.heads[row, own].tolist())
        heads[row, own] = torch.tensor(merged)
    return heads
