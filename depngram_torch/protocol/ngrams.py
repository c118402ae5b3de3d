"""The abilities of word N-gram models."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.protocol.abilities import ability
from depngram_torch.protocol.model import S, Text, TrainedModel


@ability("cannot be written as an ARPA file; train one with model=kneser_ney.")
class Exporting(TrainedModel[S]):
    @abstractmethod
    def backoff_model(self) -> BackoffModel:
        """The model in back-off form, over its own vocabulary."""


@ability("cannot leave out words of probability zero; train one with model=kneser_ney.")
class SkippingZeros(TrainedModel[S]):
    @property
    @abstractmethod
    def has_zeros(self) -> bool:
        """Whether plain perplexity is usually infinite, so that `perplexity_report` replaces it."""

    @abstractmethod
    def perplexity_report(self, sentences: Sequence[Text]) -> dict[str, Any]:
        """Perplexity over the tokens whose probability is not zero, and how many were left out."""
