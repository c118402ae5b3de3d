"""The word N-gram baseline: modified Kneser-Ney, relative frequencies, or any ARPA file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import torch
from torch import Tensor

from depngram_torch.counts.arpa import read_arpa
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.kneser_ney import estimate, estimate_unsmoothed
from depngram_torch.models.base import Draws, LanguageModel, ModelSettings, Stored, Text
from depngram_torch.models.learner import Learner, State
from depngram_torch.models.registry import Family
from depngram_torch.settings import within
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.vocabulary import BOS, EOS, Vocabulary

MAX_ORDER = 100
SAMPLE_CELLS = 1 << 22  # sentences drawn side by side, times the vocabulary


@dataclass(frozen=True)
class KneserNeySettings(ModelSettings):
    order: int = 5
    smoothing: Literal["kneser_ney", "none"] = "kneser_ney"

    def __post_init__(self) -> None:
        within("model.order", self.order, 1, MAX_ORDER)


class KneserNeyModel(LanguageModel[KneserNeySettings]):
    kind = "kneser_ney"

    def __init__(
        self,
        settings: KneserNeySettings,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        ngrams: BackoffModel,
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.ngrams = ngrams

    @property
    def has_zeros(self) -> bool:
        return self.settings.smoothing == "none"

    def perplexity_report(self, sentences: Sequence[Text]) -> dict[str, Any]:
        corpus = self.vocabulary.encode_sentences(filter(self.takes, self.read(sentences)))
        history, words = self.ngrams.histories(corpus)
        scores = self.ngrams.log_probs(history, words).double()
        zero = scores.isneginf()
        zero_ends = int(zero[words == EOS].sum())
        zero_words = int(zero.sum()) - zero_ends
        loss = -scores[~zero].sum()
        scored = corpus.words - zero_words
        counted = {"perplexity": scored, "perplexity_with_eos": scored + len(corpus) - zero_ends}
        return {
            **{key: float((loss / n).exp()) if n else math.inf for key, n in counted.items()},
            "zero_probability_words": zero_words,
            "zero_probability_ends": zero_ends,
        }

    def _draws(self, seed: int, max_length: int) -> Draws:
        generator = torch.Generator().manual_seed(seed)
        batch = max(1, min(256, SAMPLE_CELLS // len(self.vocabulary)))
        while True:
            yield self._draw(batch, max_length, generator), batch

    def tensors(self) -> dict[str, Tensor]:
        return self.ngrams.tensors()

    @classmethod
    def restore(cls, stored: Stored[KneserNeySettings]) -> Self:
        ngrams = BackoffModel.from_tensors(stored.tensors)
        return cls(stored.settings, stored.vocabulary, stored.preprocessing, ngrams)

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        return self.ngrams.sentence_log_probs(self.vocabulary.encode_sentences(sentences))

    def _draw(self, batch: int, max_length: int, generator: torch.Generator) -> list[list[int]]:
        """Those of `batch` draws that end after 1 to `max_length` words, in the order begun."""
        rows = torch.arange(batch, device=self.ngrams.device)
        prefixes = torch.full_like(rows, BOS)[:, None]  # [unfinished, words so far + 1]
        finished: dict[int, list[int]] = {}
        while len(rows) and prefixes.shape[1] <= max_length + 1:
            history = prefixes[:, -self.ngrams.order :].flip(1).unbind(1)
            totals = self.ngrams.distributions(history, len(rows)).cumsum(1, dtype=torch.float64)
            chance = 1 - torch.rand(len(rows), 1, generator=generator, dtype=torch.float64)
            words = torch.searchsorted(totals, chance.to(totals) * totals[:, -1:])
            ends = words[:, 0] == EOS
            finished.update(zip(rows[ends].tolist(), prefixes[ends, 1:].tolist(), strict=True))
            rows, prefixes = rows[~ends], torch.cat([prefixes, words], 1)[~ends]
        return [ids for _, ids in sorted(finished.items()) if ids]


class KneserNeyLearner(Learner[KneserNeySettings]):
    """Counts in one pass, so it has no stages."""

    def memory_needed(self) -> int:
        # A dozen work tensors over the tokens, and at most one N-gram a token at each order.
        lengths = self.train.lengths + 1
        ngrams = sum(int((lengths - d).clamp(min=0).sum()) for d in range(self.settings.order - 1))
        return 100 * int(lengths.sum()) + 24 * ngrams

    def memory_remedies(self) -> str:
        return "lower model.order, or train on fewer sentences"

    def model(self, kept: Sequence[State]) -> KneserNeyModel:
        vocabulary, runtime = self.data.vocabulary, self.runtime
        arguments = self.train, len(vocabulary), self.settings.order, runtime.device, runtime.dtype
        smoothed = self.settings.smoothing == "kneser_ney"
        ngrams = estimate(*arguments) if smoothed else estimate_unsmoothed(*arguments)
        return KneserNeyModel(self.settings, vocabulary, self.data.preprocessing, ngrams)


def load_arpa(
    path: str | Path, device: torch.device | str = "cpu", encoding: str | None = None
) -> KneserNeyModel:
    """The model in an ARPA file, whatever smoothed it. It splits text at white space."""
    ngrams, vocabulary = read_arpa(path, torch.device(device), encoding)
    return KneserNeyModel(KneserNeySettings(ngrams.order), vocabulary, Preprocessing(), ngrams)


FAMILY = Family(KneserNeySettings, KneserNeyModel, KneserNeyLearner)
