"""The word N-gram baseline: modified Kneser-Ney, relative frequencies, or any ARPA file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, Literal, Self, cast

import numpy as np
import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import EOS, Vocabulary
from depngram_torch.corpus.word_ids import DROPPED
from depngram_torch.counts.arpa.reader import read_arpa
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.backoff_queries import BackoffQueries, NgramState
from depngram_torch.counts.kneser_ney import (
    check_thresholds,
    estimate,
    estimate_pruned,
    estimate_unsmoothed,
    thresholds_by_order,
)
from depngram_torch.errors import UserError
from depngram_torch.models.registry import Family
from depngram_torch.protocol.learner import Learner, MemoryEstimate, StateDict
from depngram_torch.protocol.model import ModelSettings, Stored, Text
from depngram_torch.protocol.ngrams import Exporting, SkippingZeros
from depngram_torch.protocol.word_scorer import WordScorer
from depngram_torch.scoring.fingerprint import fingerprint
from depngram_torch.scoring.models import LeftToRightModel
from depngram_torch.settings import spell, within
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import split_words

MAX_ORDER = 100
FEW_SENTENCES = 8  # up to this many are faster one by one than as arrays


@dataclass(frozen=True)
class KneserNeySettings(ModelSettings):
    order: int = 5
    smoothing: Literal["kneser_ney", "none"] = "kneser_ney"
    # For each order from 1, drop the N-grams seen at most so often; the last holds for the rest.
    prune: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        within("model.order", self.order, 1, MAX_ORDER)
        check_thresholds(self.prune, self.order)
        if any(self.prune) and self.smoothing == "none":
            raise UserError(
                f"model.prune={spell(self.prune)} needs smoothing; "
                "leave it or model.smoothing=none out."
            )


class NgramScorer(BackoffQueries, WordScorer[NgramState]):
    state_type = NgramState

    def __init__(self, ngrams: BackoffModel, owner: int) -> None:
        super().__init__(ngrams, owner)
        self.ngrams, self.device = ngrams, ngrams.device

    def owns(self, state: object) -> bool:
        return isinstance(state, NgramState) and state.owner == self.owner

    def start(self, bos: bool) -> NgramState:
        return self.begun if bos else self.empty

    def next_probs(self, states: Sequence[NgramState]) -> Tensor:
        histories = [state.words + (-1,) * (self.order - len(state.words)) for state in states]
        history = torch.tensor(histories, device=self.device).unbind(1)
        return self.ngrams.distributions(history, len(states))


class KneserNeyModel(
    LeftToRightModel[KneserNeySettings],
    Exporting[KneserNeySettings],
    SkippingZeros[KneserNeySettings],
):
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

    def log_probs(self, sentences: Sequence[Text]) -> Tensor:
        plain = isinstance(sentences, list | tuple) and set(map(type, sentences)) == {str}
        lines = cast(Sequence[str], sentences)
        if not plain or self.preprocessing.tokenizer != "whitespace":
            return super().log_probs(sentences)
        if len(lines) <= FEW_SENTENCES:
            return torch.tensor(list(map(self._sentence_log_prob, lines)), dtype=torch.float64)
        if "s>" in "".join(lines):
            return super().log_probs(sentences)
        corpus = self._encode_lines(lines)
        scores = self._totals(corpus).cpu().masked_fill_(corpus.lengths == 0, -math.inf)
        return scores.masked_fill_(corpus.lengths > (self.length_limit or math.inf), math.nan)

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

    def backoff_model(self) -> BackoffModel:
        return self.ngrams

    def tensors(self) -> dict[str, Tensor]:
        return self.ngrams.tensors()

    @classmethod
    def restore(cls, stored: Stored[KneserNeySettings]) -> Self:
        ngrams = BackoffModel.from_tensors(stored.tensors)
        return cls(stored.settings, stored.vocabulary, stored.preprocessing, ngrams)

    def _word_scorer(self) -> NgramScorer:
        return NgramScorer(self.ngrams, fingerprint(self))

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        return self._totals(self.vocabulary.encode_sentences(sentences))

    def _token_log_probs(self, sentences: list[Sentence]) -> Tensor:
        return self._token_scores(self.vocabulary.encode_sentences(sentences))

    def _totals(self, corpus: Corpus) -> Tensor:
        if self.ngrams.device.type != "cpu":
            return self.ngrams.sentence_log_probs(corpus)
        firsts = (corpus.starts + torch.arange(len(corpus))).numpy()
        return torch.from_numpy(np.add.reduceat(self._token_scores(corpus).numpy(), firsts))

    def _token_scores(self, corpus: Corpus) -> Tensor:
        if self.ngrams.device.type != "cpu":
            return self.ngrams.log_probs(*self.ngrams.histories(corpus))
        queries = cast(NgramScorer, self.word_scorer)
        return torch.from_numpy(queries.token_log_probs(corpus.ids.numpy(), corpus.lengths.numpy()))

    def _encode_lines(self, lines: Sequence[str]) -> Corpus:
        """`read` and `encode_sentences` in one, with one dictionary look-up for a word."""
        words = list(map(split_words, lines))
        lengths = np.fromiter(map(len, words), np.int64, len(words))
        found = map(self._word_ids.__getitem__, chain.from_iterable(words))
        ids = np.fromiter(found, np.int64, int(lengths.sum()))
        if len(dropped := np.flatnonzero(ids == DROPPED)):
            rows = lengths.cumsum().searchsorted(dropped, side="right")
            ids, lengths = np.delete(ids, dropped), lengths - np.bincount(rows, None, len(lines))
        return Corpus(torch.from_numpy(ids), torch.from_numpy(lengths))


class KneserNeyLearner(Learner[KneserNeySettings]):
    """Counts in one pass, so it has no stages."""

    def memory(self) -> MemoryEstimate:
        # A dozen work tensors over the tokens, and at most one N-gram a token at each order.
        lengths = self.train.lengths + 1
        ngrams = sum(int((lengths - d).clamp(min=0).sum()) for d in range(self.settings.order - 1))
        return MemoryEstimate(
            device=100 * int(lengths.sum()) + 24 * ngrams,
            remedies="lower model.order, or train on fewer sentences",
        )

    def model(self, kept: Sequence[StateDict]) -> KneserNeyModel:
        vocabulary, runtime = self.data.vocabulary, self.runtime
        order, prune = self.settings.order, self.settings.prune
        text, place = (self.train, len(vocabulary)), (runtime.device, runtime.dtype)
        if any(prune):
            ngrams, words = estimate_pruned(*text, thresholds_by_order(prune, order), *place)
            vocabulary = Vocabulary(map(vocabulary.words.__getitem__, words.tolist()))
        elif self.settings.smoothing == "kneser_ney":
            ngrams = estimate(*text, order, *place)
        else:
            ngrams = estimate_unsmoothed(*text, order, *place)
        return KneserNeyModel(self.settings, vocabulary, self.data.preprocessing, ngrams)


def load_arpa(
    path: str | Path, device: torch.device | str = "cpu", encoding: str | None = None
) -> KneserNeyModel:
    """The model in an ARPA file, whatever smoothed it. It splits text at white space."""
    ngrams, vocabulary = read_arpa(path, torch.device(device), encoding)
    return KneserNeyModel(KneserNeySettings(ngrams.order), vocabulary, Preprocessing(), ngrams)


FAMILY = Family(KneserNeySettings, KneserNeyModel, KneserNeyLearner)
