"""The trained hybrid."""

from typing import Any, Self

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS, EOS, Vocabulary
from depngram_torch.counts.expected import named_smoothing
from depngram_torch.counts.interpolated import Parameters, over_valences
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.factors import Factors
from depngram_torch.hybrids.batches import NgramScores
from depngram_torch.hybrids.model import RightEdgeModel
from depngram_torch.hybrids.pairs import pair_factors
from depngram_torch.models.hybrid.mixture import Terms
from depngram_torch.models.hybrid.settings import CountedSettings
from depngram_torch.models.hybrid.word_by_word import CountedScorer
from depngram_torch.protocol.inspection import ListingDependents, ListingPatterns, Pattern, Side
from depngram_torch.protocol.model import Stored, Text
from depngram_torch.scoring.fingerprint import fingerprint
from depngram_torch.text.preprocessing import Preprocessing


class HybridModel(
    RightEdgeModel[CountedSettings],
    ListingDependents[CountedSettings],
    ListingPatterns[CountedSettings],
):
    kind = "hybrid"

    def __init__(
        self,
        settings: CountedSettings,
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
        parameters: Parameters,
        terms: Terms,
    ) -> None:
        super().__init__(settings, vocabulary, preprocessing)
        self.parameters, self.terms, self.device = parameters, terms, terms.word_ngrams.device

    def batches(self, corpus: Corpus) -> list[IndexedBatch]:
        scores = NgramScores.of(self.terms.ngram, corpus)
        return scores.chart_batches(torch.arange(len(corpus)), self.settings, self.device)

    def chart_input(self, batch: IndexedBatch) -> tuple[Factors, Tensor]:
        grammar, parameters = self.settings.grammar(batch.length), self.parameters
        batch = self.terms.look_up(grammar, parameters.table, batch)
        gathered = parameters.estimate.at(batch.events, batch.contexts)
        rows, _ = self.terms.mix(grammar, batch, gathered, self.terms.gate(parameters.weights))
        return pair_factors(grammar, self.device), rows

    def dependents(self, head: str | None, side: Side) -> Tensor | None:
        """By the words' dependency term alone, with the end of the sentence counted as a stop."""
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
        """Each word as a dependent of each head in reach, by the words' dependency term alone."""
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
        of_words = self.terms.parameters(self.parameters)[0]
        return of_words.word_probs(history, outcomes), of_words.stop_probs(history)

    def _word_scorer(self) -> CountedScorer:
        return CountedScorer(self.terms, self.parameters, self.settings.window, fingerprint(self))

    def summary(self) -> dict[str, Any]:
        count = self.parameters.count() + sum(term.ngrams.count() for term in self.terms.ngram)
        smoothing = self.terms.split_weights(self.parameters.weights)[0]
        return {"parameters": count, "weights": named_smoothing(smoothing)}

    def tensors(self) -> dict[str, Tensor]:
        return self.parameters.tensors() | self.terms.tensors()

    @classmethod
    def restore(cls, stored: Stored[CountedSettings]) -> Self:
        parameters = Parameters.from_tensors(stored.tensors)
        terms = Terms.from_tensors(stored.tensors, stored.settings.head)
        return cls(stored.settings, stored.vocabulary, stored.preprocessing, parameters, terms)
