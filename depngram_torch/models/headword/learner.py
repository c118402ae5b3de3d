"""Training: links from a window of headwords, then rounds of parsing and counting again."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from depngram_torch.counts import katz
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.keys import union
from depngram_torch.counts.ngrams import Tokens
from depngram_torch.models.headword.batches import Headwords, batches, headwords_of
from depngram_torch.models.headword.function_words import headword_table
from depngram_torch.models.headword.lexicon import Lexicon
from depngram_torch.models.headword.links import LinkModel, count_pairs
from depngram_torch.models.headword.model import HeadwordModel
from depngram_torch.models.headword.parser import parse
from depngram_torch.models.headword.scorer import Scorer, previous
from depngram_torch.models.headword.settings import HeadwordSettings
from depngram_torch.models.headword.tuning import tune, untuned
from depngram_torch.models.learner import Budget, Learner, Stage, State, Step
from depngram_torch.text.corpus import Corpus

ROUNDS = 2  # as in the paper's Table 2


class LinkStage(Stage):
    """Its state is C(wi, wj, R). Everything else is counted once, from the text alone."""

    def __init__(self, learner: Learner[HeadwordSettings]) -> None:
        settings, data, runtime = learner.settings, learner.data, learner.runtime
        self.settings, self.runtime, self.size = settings, runtime, len(data.vocabulary)
        self.train, self.dev = learner.train, learner.dev
        is_headword = headword_table(settings, data, self.train).to(runtime.device)
        headwords = headwords_of(self.train, is_headword)
        self.batches = list(batches(headwords, runtime.device))
        tokens, words = Tokens.of(self.train, runtime.device), headwords.ids.to(runtime.device)
        links = self._window_links()
        self.first = Scorer(
            is_headword,
            torch.tensor(len(words) / len(tokens.words), dtype=torch.float64, device=words.device),
            self._katz(list(tokens.history(2)), tokens.words, tokens.words, settings.cutoff),
            self._katz([previous(headwords).to(words.device)], words, words, settings.cutoff),
            self._dependency_bigram(links),
            links,
        )

    def start(self) -> State:
        return {"linked": self.first.links.linked}

    def step(self, state: State, iteration: int) -> Step:
        scorer = self.scorer(state)
        links = scorer.links
        parsed = (batch.ends(parse(links.strengths(batch)).links) for batch in self.batches)
        result = {"linked": count_pairs(links.pairs, self.size, parsed)}
        moved = (result["linked"] - links.linked).clamp(min=0).sum()
        return Step(
            dict(result),
            result,
            train=self._entropy(scorer, self.train),
            dev=self._entropy(self.scorer(result), self.dev) if len(self.dev) else None,
            scalars={"links_moved": float(moved / result["linked"].sum().clamp(min=1))},
            settled=torch.equal(result["linked"], links.linked),
        )

    def scorer(self, state: State) -> Scorer:
        links = replace(self.first.links, linked=state["linked"])
        return replace(self.first, links=links, dependency_bigram=self._dependency_bigram(links))

    def _entropy(self, scorer: Scorer, corpus: Corpus) -> float:
        """In bits a word, under weights that stay the same from round to round."""
        score = scorer.terms(corpus).scores(untuned(self.settings)).sum()
        return -float(score) / corpus.words / math.log(2)

    def _window_links(self) -> LinkModel:
        def near(batch: Headwords) -> Tensor:
            return batch.pairs.permute(2, 0, 1).tril(self.settings.window - 1).permute(1, 2, 0)

        ends = (batch.ends(batch.pairs) for batch in self.batches)
        pairs = union((left * self.size + right for left, right in ends), self.runtime.device)
        together = count_pairs(pairs, self.size, (b.ends(b.pairs) for b in self.batches))
        linked = count_pairs(pairs, self.size, (b.ends(near(b)) for b in self.batches))
        return LinkModel(self.size, pairs, together, linked, self.settings.link_smoothing)

    def _dependency_bigram(self, links: LinkModel) -> BackoffModel:
        """Eq. 11 with no cut-off. It backs off to Eq. 14, which counts both ends of a link."""
        left, right = links.link_words()
        return self._katz([left], right, torch.cat([left, right]), cutoff=1)

    def _katz(
        self, history: list[Tensor], words: Tensor, unigrams: Tensor, cutoff: int
    ) -> BackoffModel:
        counts = torch.bincount(unigrams, minlength=self.size)
        return katz.estimate(history, words, counts, cutoff, self.runtime.dtype)


class HeadwordLearner(Learner[HeadwordSettings]):
    def budgets(self) -> list[Budget]:
        return [Budget("links", ROUNDS)]

    def memory_needed(self) -> int:
        # Work tensors over the tokens, and over the pairs if two words in three are headwords.
        lengths = self.train.lengths
        pairs = min(int((lengths**2).sum()) * 2 // 9, len(self.data.vocabulary) ** 2)
        return 200 * int((lengths + 1).sum()) + 40 * pairs

    def memory_remedies(self) -> str:
        return "lower data.max_length, raise data.min_count, or train on fewer sentences"

    def stage(self, kept: Sequence[State], iterations: int) -> Stage:
        return self._links

    def model(self, kept: Sequence[State]) -> HeadwordModel:
        data, scorer = self.data, self._links.scorer(kept[0])
        lexicon = Lexicon.count(data.train, data.vocabulary, data.preprocessing)
        weights = tune(self.settings, scorer, lexicon, data.dev)
        text = data.vocabulary, data.preprocessing
        return HeadwordModel(self.settings, *text, scorer, weights, lexicon)

    @cached_property
    def _links(self) -> LinkStage:
        return LinkStage(self)
