"""Scoring and parsing, for any model that can fill a chart's factors."""

import math
from abc import abstractmethod
from collections.abc import Callable
from itertools import chain
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.models.base import Decode, LanguageModel, S, Text
from depngram_torch.models.dependency.factors import Factors
from depngram_torch.models.dependency.forest import Forest, Parses
from depngram_torch.text.batches import Batch, map_batches
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.sentence import Sentence, Tree

DERIVATIONS_A_TREE = 8  # searched at first for each of the k best, where a tree has several
TIE = 1e-4  # nats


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
            return batch.rows, self._forest(batch).totals()

        rows, totals = zip(*map_batches(score, self._encode(sentences), self.device), strict=True)
        return torch.cat(totals)[torch.cat(rows).argsort()]

    def _parse(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        pick = Forest.viterbi if decode == "viterbi" else Forest.mbr
        found = self._trees(sentences, lambda forest, _: pick(forest))
        return [
            trees[0] if trees else Tree(sentence.words, [], -math.inf, -math.inf, [], [])
            for trees, sentence in zip(found, sentences, strict=True)
        ]

    def _best_parses(self, sentences: list[Sentence], top: int) -> list[list[Tree]]:
        if self.one_derivation_a_tree:
            return self._trees(sentences, lambda forest, _: forest.best(top))
        return self._best_distinct(sentences, top, DERIVATIONS_A_TREE * top)

    def _best_distinct(self, sentences: list[Sentence], top: int, k: int) -> list[list[Tree]]:
        """The likeliest among the trees of the k best derivations.

        No chart ranks sums of derivations, so k doubles until its second half changes nothing.
        """

        def likeliest(trees: list[Tree]) -> list[Tree]:
            distinct = {tuple(tree.heads): tree for tree in trees}
            return sorted(distinct.values(), key=lambda tree: -tree.log_prob)[:top]

        def settled(trees: list[Tree]) -> bool:
            early = likeliest(trees[: k // 2])
            return len(early) == top and early[-1].log_prob > likeliest(trees)[-1].log_prob - TIE

        found = self._trees(sentences, lambda forest, _: forest.best(k))
        best = list(map(likeliest, found))
        unsettled = [n for n, trees in enumerate(found) if len(trees) == k and not settled(trees)]
        if unsettled:
            more = self._best_distinct([sentences[n] for n in unsettled], top, 2 * k)
            for n, trees in zip(unsettled, more, strict=True):
                best[n] = trees
        return best

    def _sample_parses(self, sentences: list[Sentence], count: int, seed: int) -> list[list[Tree]]:
        def draw(forest: Forest, batch: Batch) -> Parses:
            # Batches run side by side, so each has its own random numbers.
            (own,) = np.random.SeedSequence([seed, int(batch.rows[0])]).generate_state(1)
            return forest.sample(torch.Generator(self.device).manual_seed(int(own)))

        drawn = self._trees([sentence for sentence in sentences for _ in range(count)], draw)
        return [list(chain(*drawn[n : n + count])) for n in range(0, len(drawn), count)]

    def _trees(
        self, sentences: list[Sentence], pick: Callable[[Forest, Batch], Parses]
    ) -> list[list[Tree]]:
        """For each sentence, the trees that `pick` finds."""

        @torch.no_grad()
        def parse(batch: Batch) -> Parses:
            parses = pick(self._forest(batch), batch)
            return parses._replace(sentences=batch.rows[parses.sentences])

        trees: list[list[Tree]] = [[] for _ in sentences]
        for columns in map_batches(parse, self._encode(sentences), self.device):
            for row, score, total, heads, links, posteriors, tags in zip(
                *(column.tolist() for column in columns), strict=True
            ):
                if score > -math.inf:
                    words = sentences[row].words
                    n = len(words)
                    tree = Tree(words, heads[:n], score, total, links[:n], posteriors[:n])
                    if tags:
                        tree.tags = list(map(self._tag, sentences[row].tokens, tags))
                    trees[row].append(tree)
        return trees

    def _tag(self, token: str, choice: int) -> str:
        """For a model whose tokens list their possible tags."""
        raise NotImplementedError

    def _forest(self, batch: Batch) -> Forest:
        return Forest(*self.chart_input(batch), batch.lengths, self.one_derivation_a_tree)

    def _encode(self, sentences: list[Sentence]) -> list[Batch]:
        return self.batches(self.vocabulary.encode_sentences(sentences))
