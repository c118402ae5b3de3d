"""The hybrid's settings, and the trained model."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import torch
from torch import Tensor

from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.expected import WEIGHTS_A_DEPTH, named_smoothing
from depngram_torch.counts.interpolated import Parameters, over_valences
from depngram_torch.models.dependency.batch import IndexedBatch
from depngram_torch.models.dependency.charted import ChartModel
from depngram_torch.models.dependency.factors import Factors
from depngram_torch.models.dependency.indexing import batches_of
from depngram_torch.models.hybrid.factors import DEPTH, NgramTerm, mix, pair_factors
from depngram_torch.models.hybrid.word_by_word import CountedScorer, token_log_probs
from depngram_torch.protocol.inspection import ListingDependents, ListingPatterns, Pattern, Side
from depngram_torch.protocol.kenlm_methods import KenlmMethods
from depngram_torch.protocol.model import ModelSettings, Stored, Text
from depngram_torch.settings import added, at_least, within
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.vocabulary import BOS, EOS, Vocabulary

# Without a window time is cubic in the length. With one, the limit only catches a broken file.
UNBOUNDED_LIMIT, WINDOWED_LIMIT = 256, 100_000
LARGE_TEXT, LARGE_THRESHOLD = 4_000_000, 0.2  # words, and their `min_pair_count`
CPU_FILL = 1 / 8  # with a window, padding costs little


@dataclass(frozen=True)
class HybridSettings(ModelSettings):
    """The keys that both hybrids have."""

    order: int = 5
    folds: int = 5
    head: bool = True
    window: int | None = added(8, before=None)

    def __post_init__(self) -> None:
        within("model.order", self.order, 2, 10)
        at_least("model.folds", self.folds, 2)
        within("model.window", self.window, 1, UNBOUNDED_LIMIT)

    def length_limit(self) -> int:
        return WINDOWED_LIMIT if self.window else UNBOUNDED_LIMIT

    def grammar(self, length: int) -> RightEdge:
        return RightEdge(length, self.window)


@dataclass(frozen=True)
class CountedSettings(HybridSettings):
    """The keys of `hybrid`, whose dependency term is counted."""

    init: Literal["uniform", "trees"] = "uniform"
    min_pair_count: float | None = added(None, before=0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        at_least("model.min_pair_count", self.min_pair_count, 0)

    def threshold(self, words: int) -> float:
        """`min_pair_count` for a text of this size. A small one has less to save."""
        if self.min_pair_count is None:
            return LARGE_THRESHOLD * min(1, words / LARGE_TEXT)
        return self.min_pair_count

    def batches(self, term: NgramTerm, rows: Tensor, device: torch.device) -> list[IndexedBatch]:
        batches = batches_of(
            term.corpus, rows, self.grammar, device, CPU_FILL if self.window else 0
        )
        return [term.added_to(batch) for batch in batches]


class HybridModel(
    ChartModel[CountedSettings],
    KenlmMethods[CountedSettings],
    ListingDependents[CountedSettings],
    ListingPatterns[CountedSettings],
):
    kind = "hybrid"
    one_derivation_a_tree = False

    def __init__(
        self,
        settings: CountedSettings,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        parameters: Parameters,
        ngrams: BackoffModel,
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.parameters, self.ngrams, self.device = parameters, ngrams, ngrams.device

    def batches(self, corpus: Corpus) -> list[IndexedBatch]:
        term, rows = NgramTerm.of(self.ngrams, corpus), torch.arange(len(corpus))
        return self.settings.batches(term, rows, self.device)

    def chart_input(self, batch: IndexedBatch) -> tuple[Factors, Tensor]:
        grammar, parameters = self.settings.grammar(batch.length), self.parameters
        factors = pair_factors(grammar, self.device)
        batch = factors.look_up(parameters.table, batch)
        gathered = parameters.estimate.at(batch.events, batch.contexts)
        weights = parameters.weights.to(parameters.floor.dtype)
        return factors, mix(grammar, batch, gathered, parameters.floor, weights)[0]

    def dependents(self, head: str | None, side: Side) -> Tensor | None:
        """By the dependency term alone, with the end of the sentence counted as a stop."""
        if head is not None and side == "left":
            return None
        valence = torch.arange(2, device=self.device)[:, None]
        word = BOS if head is None else self.vocabulary.id(head)
        history = [valence, torch.full_like(valence, word)]
        words, stops = self._term(history, torch.arange(len(self.vocabulary), device=self.device))
        if head is None:
            words[0, EOS] = 0
            return (words[0] / words[0].sum()).cpu()
        probs = (1 - stops) * words
        probs[:, EOS] += stops[:, 0]
        return over_valences(*probs.cpu())

    def patterns(self, phrase: Text) -> list[Pattern]:
        """Each word as a dependent of each head in reach, by the dependency term alone."""
        sentence = self._read_phrase(phrase)
        heads, words = torch.triu_indices(len(sentence), len(sentence), 1, device=self.device)
        near = words - heads <= self.settings.grammar(len(sentence)).reach
        heads, words = heads[near], words[near]
        ids = self.vocabulary.encode_sentences([sentence]).ids.to(self.device)
        probs, stops = self._term([(words - heads > 1).long(), ids[heads]], ids[words])
        found = [
            Pattern((sentence.words[word], sentence.words[head]), ("right",), probability)
            for head, word, probability in zip(
                heads.tolist(), words.tolist(), ((1 - stops) * probs).tolist(), strict=True
            )
        ]
        return sorted(found, key=lambda pattern: -pattern.probability)

    def _term(self, history: list[Tensor], outcomes: Tensor) -> tuple[Tensor, Tensor]:
        return self.parameters.word_probs(history, outcomes), self.parameters.stop_probs(history)

    def _word_scorer(self) -> CountedScorer:
        return CountedScorer(self.parameters, self.ngrams, self.settings.window)

    def _token_log_probs(self, sentences: list[Sentence]) -> Tensor:
        return token_log_probs(self, sentences)

    def summary(self) -> dict[str, Any]:
        count = self.parameters.count() + self.ngrams.count()
        smoothing = self.parameters.weights[: (DEPTH + 1) * WEIGHTS_A_DEPTH]
        return {"parameters": count, "weights": named_smoothing(smoothing)}

    def tensors(self) -> dict[str, Tensor]:
        return self.parameters.tensors() | self.ngrams.tensors("ngrams.")

    @classmethod
    def restore(cls, stored: Stored[CountedSettings]) -> Self:
        parameters = Parameters.from_tensors(stored.tensors)
        ngrams = BackoffModel.from_tensors(stored.tensors, "ngrams.")
        return cls(stored.settings, stored.vocabulary, stored.preprocessing, parameters, ngrams)
