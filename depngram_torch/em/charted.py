"""Scoring and parsing, for any model that can fill a chart's factors."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import chain
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart.forest import Forest, Links, Parses, decoder
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.batches import Batch, map_batches
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.protocol.model import S
from depngram_torch.protocol.trees import Decode, DrawingTrees, KeepingLinks, ListingTrees
from depngram_torch.scoring.models import TreeModel
from depngram_torch.text.sentence import NO_HEAD, Sentence, Tree

DERIVATIONS_A_TREE = 8  # searched at first for each of the k best, where a tree has several
TIE = 1e-4  # nats

Pick = Callable[[Forest, IndexedBatch], Sequence[Parses]]  # one or more trees for each sentence


class ChartModel(TreeModel[S], ListingTrees[S], DrawingTrees[S], KeepingLinks[S]):
    device: torch.device
    one_derivation_a_tree: ClassVar[bool] = True

    @abstractmethod
    def batches(self, corpus: Corpus) -> list[IndexedBatch]: ...

    @abstractmethod
    def chart_input(self, batch: IndexedBatch) -> tuple[Links, Tensor]:
        """The batch's factors, and their [factors, batch] log-probabilities."""

    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        def score(batch: IndexedBatch) -> tuple[Tensor, Tensor]:
            return batch.rows, self._forest(batch).totals()

        rows, totals = zip(*map_batches(score, self._encode(sentences), self.device), strict=True)
        return torch.cat(totals)[torch.cat(rows).argsort()]

    def _parse(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        return self._one_tree_each(sentences, lambda forest, _: [decoder(decode)(forest)])

    def _parse_around(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        given = heads_corpus([sentence.given_heads for sentence in sentences])

        def pick(forest: Forest, batch: IndexedBatch) -> list[Parses]:
            return [forest.around(padded_heads(given, batch), decoder(decode))]

        return self._one_tree_each(sentences, pick)

    def _one_tree_each(self, sentences: list[Sentence], pick: Pick) -> list[Tree]:
        return [
            trees[0] if trees else Tree(sentence.words, [], -math.inf, -math.inf, [], [])
            for trees, sentence in zip(self._trees(sentences, pick), sentences, strict=True)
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
        def draw(forest: Forest, batch: IndexedBatch) -> list[Parses]:
            # Batches run side by side, so each has its own random numbers.
            (own,) = np.random.SeedSequence([seed, int(batch.rows[0])]).generate_state(1)
            return [forest.sample(torch.Generator(self.device).manual_seed(int(own)))]

        drawn = self._trees([sentence for sentence in sentences for _ in range(count)], draw)
        return [list(chain(*drawn[n : n + count])) for n in range(0, len(drawn), count)]

    def _trees(self, sentences: list[Sentence], pick: Pick) -> list[list[Tree]]:
        """For each sentence, the trees that `pick` finds."""

        @torch.no_grad()
        def parse(batch: IndexedBatch) -> list[Tensor]:
            found = pick(self._forest(batch), batch)
            return [batch.rows.repeat(len(found)), *map(torch.cat, zip(*found, strict=True))]

        trees: list[list[Tree]] = [[] for _ in sentences]
        for columns in map_batches(parse, self._encode(sentences), self.device):
            for row, score, total, heads, links, posteriors, choices in zip(
                *(column.tolist() for column in columns), strict=True
            ):
                if score > -math.inf:
                    words = sentences[row].words
                    n = len(words)
                    tree = Tree(words, heads[:n], score, total, links[:n], posteriors[:n])
                    trees[row].append(self._with_choices(tree, sentences[row], choices))
        return trees

    def _with_choices(self, tree: Tree, sentence: Sentence, choices: list[int]) -> Tree:
        """A hook to add `Parses.choices`, such as each word's chosen tag, to the tree."""
        return tree

    def _forest(self, batch: IndexedBatch) -> Forest:
        return Forest(*self.chart_input(batch), batch.lengths, self.one_derivation_a_tree)

    def _encode(self, sentences: list[Sentence]) -> list[IndexedBatch]:
        return self.batches(self.vocabulary.encode_sentences(sentences))


def heads_corpus(heads: Sequence[Sequence[int]]) -> Corpus:
    """Each sentence's given heads, end to end."""
    flat = torch.tensor(list(chain.from_iterable(heads)), dtype=torch.long)
    return Corpus(flat, torch.tensor(list(map(len, heads)), dtype=torch.long))


def padded_heads(given: Corpus, batch: Batch) -> Tensor:
    """[length + 2, batch], on the batch's device, with `NO_HEAD` in the padding."""
    heads = given.padded(batch.rows.cpu(), NO_HEAD)
    return pad(heads, (0, 0, 1, batch.length + 1 - len(heads)), value=NO_HEAD).to(batch.rows.device)
