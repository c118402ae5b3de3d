"""The trained neural hybrid."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.factors import Factors
from depngram_torch.hybrids.batches import NgramScores
from depngram_torch.hybrids.model import RightEdgeModel
from depngram_torch.hybrids.ngram_terms import WordNgrams
from depngram_torch.hybrids.pairs import pair_factors
from depngram_torch.learning.state import select_prefix
from depngram_torch.models.hybrid_neural.feed_forward import FeedForwardNetwork
from depngram_torch.models.hybrid_neural.lstm import LstmNetwork
from depngram_torch.models.hybrid_neural.network import Network
from depngram_torch.models.hybrid_neural.settings import NeuralSettings
from depngram_torch.models.hybrid_neural.word_by_word import NeuralScorer
from depngram_torch.protocol.model import Stored
from depngram_torch.scoring.fingerprint import fingerprint
from depngram_torch.text.preprocessing import Preprocessing

SCORED_WORDS = {"cpu": 3000, "cuda": 50_000}  # in one batch


def network_from(tensors: Mapping[str, Tensor], settings: NeuralSettings, words: int) -> Network:
    """A network that holds these tensors, ready to score."""
    own = select_prefix("network", tensors)
    with torch.random.fork_rng(devices=[]):
        if settings.lstm:
            network: Network = LstmNetwork(settings, own["word_rows"], own["log_shares"])
        else:
            network = FeedForwardNetwork(settings, words)
    network.load_state_dict(own, assign=True)
    if isinstance(network, LstmNetwork):
        network.lstm.flatten_parameters()  # cuDNN would otherwise copy them for each batch
    return network.eval()


def network_tensors(network: Network) -> dict[str, Tensor]:
    return network.state_dict(prefix="network.")


class NeuralModel(RightEdgeModel[NeuralSettings]):
    kind = "hybrid_neural"

    def __init__(
        self,
        settings: NeuralSettings,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        network: Network,
        ngrams: BackoffModel,
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.network, self.ngrams, self.device = network, ngrams, ngrams.device

    def batches(self, corpus: Corpus) -> list[IndexedBatch]:
        words = SCORED_WORDS.get(self.device.type, SCORED_WORDS["cpu"])
        scores, rows = NgramScores.of([WordNgrams(self.ngrams)], corpus), torch.arange(len(corpus))
        return list(scores.batches(rows, lambda length: max(1, words // length)))

    def chart_input(self, batch: IndexedBatch) -> tuple[Factors, Tensor]:
        return pair_factors(self.settings.grammar(batch.length), self.device), self.network(batch)

    def _word_scorer(self) -> NeuralScorer:
        return NeuralScorer(self.network, self.ngrams, fingerprint(self))

    def summary(self) -> dict[str, Any]:
        learnt = sum(parameter.numel() for parameter in self.network.parameters())
        return {"parameters": learnt + self.ngrams.count(), "network_parameters": learnt}

    def tensors(self) -> dict[str, Tensor]:
        return network_tensors(self.network) | self.ngrams.tensors("ngrams.")

    @classmethod
    def restore(cls, stored: Stored[NeuralSettings]) -> Self:
        network = network_from(stored.tensors, stored.settings, len(stored.vocabulary))
        ngrams = BackoffModel.from_tensors(stored.tensors, "ngrams.")
        return cls(stored.settings, stored.vocabulary, stored.preprocessing, network, ngrams)
