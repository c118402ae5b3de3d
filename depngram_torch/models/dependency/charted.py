"""Scoring and parsing, for any model that can fill a chart's factors."""

import math
from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from depngram_torch.chart import best_heads
from depngram_torch.chart.executor import expectations, log_max, log_totals
from depngram_torch.counts.keys import take, total_by
from depngram_torch.errors import UserError
from depngram_torch.models.base import Decode, LanguageModel, S, Text
from depngram_torch.models.dependency.factors import Factors
from depngram_torch.text.batches import Batch, map_batches
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.sentence import Sentence, Tree


class ChartModel(LanguageModel[S]):
    device: torch.device
    one_derivation_a_tree: ClassVar[bool] = True

    @abstractmethod
    def batches(self, corpus: Corpus) -> list[Batch]: ...

    @abstractmethod
    def chart_input(self, batch: Batch) -> tuple[Factors, Tensor]:
        """The batch's factors, and their [factors, batch] log-probabilities."""

    def read_phrase(self, phrase: Text) -> Sentence:
        (sentence,) = self.read([phrase])
        if len(sentence) < 2 or not self.takes(sentence):
            raise UserError(f"phrase= needs from 2 to {self.length_limit} words.")
        return sentence

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        def score(batch: Batch) -> tuple[Tensor, Tensor]:
            factors, inputs = self.chart_input(batch)
            return batch.rows, log_totals(factors.plan, inputs, batch.lengths)

        rows, totals = zip(*map_batches(score, self._encode(sentences), self.device), strict=True)
        return torch.cat(totals)[torch.cat(rows).argsort()]

    def _parse(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        @torch.no_grad()
        def parse(batch: Batch) -> tuple[Tensor, ...]:
            return batch.rows, *self._decode(batch, decode)

        trees: dict[int, Tree] = {}
        for columns in map_batches(parse, self._encode(sentences), self.device):
            for row, score, total, heads, links, posteriors in zip(
                *(column.tolist() for column in columns), strict=True
            ):
                words = sentences[row].words
                n = len(words) if total > -math.inf else 0
                trees[row] = Tree(words, heads[:n], score, total, links[:n], posteriors[:n])
        return [trees[row] for row in range(len(sentences))]

    def _encode(self, sentences: list[Sentence]) -> list[Batch]:
        return self.batches(self.vocabulary.encode_sentences(sentences))

    def _decode(self, batch: Batch, decode: Decode) -> tuple[Tensor, ...]:
        """ln P(S, tree), ln P(S), and [batch, words] heads, link probabilities and posteriors."""
        factors, inputs = self.chart_input(batch)
        plan, lengths, size = factors.plan, batch.lengths, batch.length + 2
        totals, counts = expectations(plan, inputs, lengths)
        arcs = total_by(factors.dependent * size + factors.head, counts, size * size)
        arcs = arcs.view(size, size, -1)  # [dependent, head, batch]
        if decode == "viterbi":
            scores, used = expectations(plan, inputs, lengths, log_max)
            heads = total_by(factors.dependent, used * factors.head[:, None], size).long()
        else:  # the tree with the most expected correct heads, among those that the model allows
            gains = arcs.masked_fill(arcs == 0, -math.inf)[:-1, :-1].permute(2, 0, 1)
            heads = torch.nn.functional.pad(best_heads(gains, lengths), (0, 1)).T
        if decode == "mbr" or not self.one_derivation_a_tree:
            outside = off_tree(factors, heads, lengths)
            scores, used = expectations(plan, inputs.masked_fill(outside, -math.inf), lengths)
        links = total_by(factors.dependent, used * inputs.exp(), size)
        posteriors = arcs[1:].gather(1, heads[1:, None])[:, 0].clamp_(max=1)
        return scores, totals, heads[1:].T, links[1:].T, posteriors.T


def off_tree(factors: Factors, heads: Tensor, lengths: Tensor) -> Tensor:
    """[factors, batch]: the links that disagree with `heads`, which is [length + 2, batch]."""
    dependent = factors.dependent[:, None]
    is_word = (dependent > 0) & (dependent <= lengths)
    return is_word & (take(heads, factors.dependent) != factors.head[:, None])
