"""The trained parser: tags, heads, labels and morphology for new sentences."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor

from depngram_torch.chart.distribution import TreeDistribution
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.counts.table import listed, numbered
from depngram_torch.learning.state import add_prefix, select_prefix
from depngram_torch.models.dmv import DmvModel
from depngram_torch.models.parser.annotation import Annotation, Inventory, name_values
from depngram_torch.models.parser.cross_validation import Tally
from depngram_torch.models.parser.encoding import EncodedText, TokenBatch
from depngram_torch.models.parser.ensemble import Analysis, Ensemble
from depngram_torch.models.parser.loss import keep_given_links
from depngram_torch.models.parser.morphology import Morphology
from depngram_torch.models.parser.pretrained import Encoder
from depngram_torch.models.parser.settings import ParserSettings
from depngram_torch.models.parser.vectors import WordVectors
from depngram_torch.protocol.model import Stored
from depngram_torch.protocol.trees import Decode, DrawingTrees, KeepingLinks, ListingTrees
from depngram_torch.runtime.threads import side_by_side
from depngram_torch.scoring.models import TreeModel
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree, with_given_heads

ENCODED_AT_ONCE = 4000  # sentences
BATCH_WORDS = 2000

# From a distribution over trees to [batch, n + 1, k] heads, and [batch, k] whether each exists.
Pick = Callable[[Analysis, TreeDistribution], tuple[Tensor, Tensor]]


class ParserModel(
    TreeModel[ParserSettings],
    ListingTrees[ParserSettings],
    DrawingTrees[ParserSettings],
    KeepingLinks[ParserSettings],
):
    """P(tree | S) is a first-order CRF over trees. A sentence's score is `dmv`'s."""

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
        strings: Mapping[str, list[str]],
        tensors: dict[str, Tensor],
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.dmv = DmvModel(settings, vocabulary, preprocessing, tensors)
        self.vectors = WordVectors(self.dmv.lexicon, tensors["vectors"])
        self.inventory = Inventory.restore(strings, tensors, bool(settings.projective))
        self.ensemble = Ensemble.restore(self.inventory, tensors)
        morphology = select_prefix("morphology", tensors)
        self.morphology = Morphology(self.inventory, self.vectors, strings, morphology)
        self.tally = Tally(*(counts.cpu() for counts in listed("tally", tensors)))
        self.temperature = float(tensors["temperature"])
        self.encoder_tensors = select_prefix("encoder", tensors)
        self.device = self.dmv.device

    @cached_property
    def encoder(self) -> Encoder | None:
        """Loaded by the first parse."""
        if not (self.settings.encoder and self.ensemble.probe_share):
            return None
        encoder = Encoder(self.settings.encoder, self.device)
        encoder.check_fingerprint(self.encoder_tensors["fingerprint"])
        return encoder

    def tensors(self) -> dict[str, Tensor]:
        tensors = self.dmv.tensors() | self.inventory.tensors() | self.ensemble.tensors()
        temperature = torch.tensor(self.temperature, dtype=torch.float64)
        tensors |= {"vectors": self.vectors.vectors, "temperature": temperature}
        tensors |= add_prefix("morphology", self.morphology.tensors)
        tensors |= add_prefix("encoder", self.encoder_tensors)
        return tensors | numbered("tally", self.tally)

    def strings(self) -> dict[str, list[str]]:
        return {
            "tags": self.inventory.tags,
            "labels": self.inventory.labels,
        } | self.morphology.strings

    @classmethod
    def restore(cls, stored: Stored[ParserSettings]) -> Self:
        parts = stored.settings, stored.vocabulary, stored.preprocessing
        return cls(*parts, stored.strings, stored.tensors)

    def summary(self) -> dict[str, Any]:
        figures = self.tally.accuracy() | {"words": int(self.tally.scored[0])}
        cross_validated = {f"cross_validated_{name}": value for name, value in figures.items()}
        own = {"temperature": round(self.temperature, 3), "projective": self.inventory.projective}
        if self.ensemble.probe:
            own["encoder_share"] = self.ensemble.probe_share
        return super().summary() | cross_validated | own

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        return self.dmv._log_probs(sentences)

    def _parse(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        return [tree for (tree,) in self._trees(sentences, partial(_best, decode))]

    def _parse_around(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        return [tree for (tree,) in self._trees(sentences, partial(_best, decode), keep=True)]

    def _best_parses(self, sentences: list[Sentence], top: int) -> list[list[Tree]]:
        def pick(_: Analysis, trees: TreeDistribution) -> tuple[Tensor, Tensor]:
            return trees.topk(top), trees.kmax(top).isfinite()

        return list(self._trees(sentences, pick))

    def _sample_parses(self, sentences: list[Sentence], count: int, seed: int) -> list[list[Tree]]:
        lock, devices = threading.Lock(), [self.device] if self.device.type == "cuda" else []

        def pick(analysis: Analysis, trees: TreeDistribution) -> tuple[Tensor, Tensor]:
            with lock, torch.random.fork_rng(devices):  # batches run side by side
                torch.manual_seed(hash((seed, int(analysis.batch.rows[0]))) % 2**63)
                heads = torch.stack([trees.sample().argmax(2) for _ in range(count)], 2)
            return heads, torch.ones(len(heads), count, dtype=torch.bool)

        return list(self._trees(sentences, pick))

    def _trees(
        self, sentences: list[Sentence], pick: Pick, keep: bool = False
    ) -> Iterator[list[Tree]]:
        for start in range(0, len(sentences), ENCODED_AT_ONCE):
            some = sentences[start : start + ENCODED_AT_ONCE]
            text = EncodedText.of(some, self.dmv, self.vectors, self.encoder)
            given = self.inventory.annotation(some) if keep else None
            batches = text.batches(torch.arange(len(some)), BATCH_WORDS)
            trees: dict[int, list[Tree]] = {}
            work = partial(self._batch_trees, some, pick, given)
            for found in side_by_side(work, batches, self.device):
                trees |= found
            self.morphology.add_lemmas(list(chain.from_iterable(trees.values())))
            yield from (trees[row] for row in range(len(some)))

    @torch.no_grad()
    def _batch_trees(
        self, sentences: Sequence[Sentence], pick: Pick, given: Annotation | None, batch: TokenBatch
    ) -> dict[int, list[Tree]]:
        """The trees of a batch's sentences, by their rows."""
        given = None if given is None else given.of_batch(batch)
        analysis, rows = Analysis(self.ensemble, batch, given), batch.rows.tolist()
        scores = analysis.arcs / self.temperature
        allowed = every = analysis.trees(scores)
        if given is not None:
            constraint = keep_given_links(given.heads, batch.lengths, self.inventory.projective)
            allowed = analysis.trees(scores + constraint.penalties.to(scores))
        picked, exists = pick(analysis, allowed)
        totals = batch.text.log_probs[batch.rows]
        trees: dict[int, list[Tree]] = {row: [] for row in rows}
        for heads, is_tree in zip(picked.unbind(2), exists.T.tolist(), strict=True):
            log_probs = totals + every.log_prob(heads).cpu()
            posteriors = allowed.marginals.gather(2, heads[..., None])[..., 0].clamp(0, 1)
            labelled = heads.cpu() if given is None else _with_lost_links(heads.cpu(), given, batch)
            drafted = analysis.annotate(labelled)
            columns: dict[str, Any] = self.morphology.tag(batch, drafted)
            columns["tags"] = name_values(drafted.tags, self.inventory.tags)
            columns["labels"] = name_values(drafted.labels, self.inventory.labels)
            columns["heads"], columns["posteriors"] = (
                heads[:, 1:].tolist(),
                posteriors[:, 1:].tolist(),
            )
            by_row = zip(rows, log_probs.tolist(), totals.tolist(), strict=True)
            for place, (row, log_prob, total) in enumerate(by_row):
                if is_tree[place]:
                    words = sentences[row].words
                    own = {name: values[place][: len(words)] for name, values in columns.items()}
                    trees[row].append(
                        Tree(words, log_prob=log_prob, sentence_log_prob=total, **own)
                    )
        return trees


def _best(decode: Decode, analysis: Analysis, trees: TreeDistribution) -> tuple[Tensor, Tensor]:
    heads = trees.argmax if decode == "viterbi" else analysis.surest_heads(trees)
    return heads[..., None], torch.ones(len(heads), 1, dtype=torch.bool)


def _with_lost_links(heads: Tensor, given: Annotation, batch: TokenBatch) -> Tensor:
    """The trees as they will be written, with the given links that no projective tree has."""
    heads = heads.clone()
    for row in ((given.heads >= 0) & (given.heads != heads)).any(1).nonzero()[:, 0].tolist():
        own = slice(1, int(batch.lengths[row]) + 1)
        merged = with_given_heads(heads[row, own].tolist(), given.heads[row, own].tolist())
        heads[row, own] = torch.tensor(merged)
    return heads
