"""Gao & Suzuki's Section 3.2: the score of a sentence, by Eq. 13.

It is a word trigram, mixed at each headword with a headword bigram and a dependency bigram.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.ngrams import Tokens
from depngram_torch.models.headword.parser import Headwords, LinkModel, batches, headwords_of, parse
from depngram_torch.runtime.indexing import take, total_by

BACKOFF_MODELS = ("trigram", "headword_bigram", "dependency_bigram")


class MixtureWeights(NamedTuple):
    headword_weight: float  # λ1
    bigram_weight: float  # λ2
    parse_weight: float  # PW


@dataclass(frozen=True)
class Terms:
    """The terms of Eq. 13 for a corpus, in float64, before any weight is applied."""

    function_words: Tensor  # [sentences]: Σ ln p(w | two words) over function words and `</s>`
    parse: Tensor  # [sentences]: ln P(D | W), Eq. 3
    sentences: Tensor  # [headwords]: the sentence that each is in
    trigram: Tensor  # [headwords]: p(w | two words)
    bigram: Tensor  # [headwords]: P(H) p(w | the headword before)
    dependency: Tensor  # [headwords]: P(H) p(w | the related word, R)

    def scores(self, weights: MixtureWeights) -> Tensor:
        """[sentences]: Σ ln Eq. 13 + PW ln P(D | W), which stands for Eq. 7 (Section 5)."""
        bigrams = self.dependency.lerp(self.bigram, weights.bigram_weight)
        mixed = self.trigram.lerp(bigrams, weights.headword_weight).log()
        headwords = total_by(self.sentences, mixed, len(self.parse))
        return self.function_words + headwords + weights.parse_weight * self.parse


@dataclass(frozen=True)
class Scorer:
    """The counted parts of the model: three Katz back-off models, and the parsing model."""

    is_headword: Tensor  # [vocabulary]
    headword_share: Tensor  # P(H), a scalar
    trigram: BackoffModel
    headword_bigram: BackoffModel
    dependency_bigram: BackoffModel
    links: LinkModel

    def terms(self, corpus: Corpus) -> Terms:
        device = self.trigram.device
        tokens = Tokens.of(corpus, device)
        trigram = self.trigram.log_probs(list(tokens.history(2)), tokens.words).double()
        at_headword = take(self.is_headword, tokens.words)
        headwords = headwords_of(corpus, self.is_headword)
        words = headwords.ids.to(device)
        bigram = self.headword_bigram.log_probs([previous(headwords).to(device)], words).double()
        dependency, parses = torch.zeros_like(bigram), bigram.new_zeros(len(corpus))
        for batch in batches(headwords, device):
            strengths = self.links.strengths(batch)
            parsed = parse(strengths)
            rows = parsed.links.nonzero()[:, 2]
            parses.index_add_(0, batch.rows[rows], strengths[parsed.links].log())
            related = self._related(batch, parsed.on_arrival)
            dependency[batch.places[batch.real]] = related[batch.real].double()
        return Terms(
            total_by(tokens.sentences[~at_headword], trigram[~at_headword], len(corpus)),
            parses,
            tokens.sentences[at_headword],
            trigram[at_headword].exp(),
            self.headword_share * bigram.exp(),
            self.headword_share * dependency.exp(),
        )

    def tensors(self) -> dict[str, Tensor]:
        tensors = {"is_headword": self.is_headword, "headword_share": self.headword_share}
        for name in BACKOFF_MODELS:
            tensors |= getattr(self, name).tensors(f"{name}.")
        return tensors | {key: getattr(self.links, key) for key in ("pairs", "together", "linked")}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], link_smoothing: float) -> "Scorer":
        is_headword = tensors["is_headword"]
        trigram, bigram, dependency = (
            BackoffModel.from_tensors(tensors, f"{name}.") for name in BACKOFF_MODELS
        )
        counts = tensors["pairs"], tensors["together"], tensors["linked"]
        links = LinkModel(len(is_headword), *counts, link_smoothing)
        return cls(is_headword, tensors["headword_share"], trigram, bigram, dependency, links)

    def _related(self, batch: Headwords, on_arrival: Tensor) -> Tensor:
        """[positions, batch]: ln p(w | wi, R) for the best linked wi (Eq. 10), or ln p(w | R)."""
        left, right = batch.ends(on_arrival)
        linked = self.dependency_bigram.log_probs([left], right)
        options = linked.new_full(on_arrival.shape, -torch.inf).masked_scatter_(on_arrival, linked)
        alone = take(self.dependency_bigram.event_log_probs[0], batch.words)
        return options.amax(0).where(on_arrival.any(0), alone)


def previous(headwords: Corpus) -> Tensor:
    """[headwords]: the one before each, or `<s>`."""
    return headwords.ids.roll(1).index_fill_(0, headwords.starts[headwords.lengths > 0], BOS)
