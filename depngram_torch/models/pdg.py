"""Lee & Choi's probabilistic dependency grammar: order 2 with no stops and no smoothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from depngram_torch.chart.forest import Forest
from depngram_torch.chart.planned.projective import Projective
from depngram_torch.corpus.vocabulary import SPECIALS, Vocabulary
from depngram_torch.counts.interpolated import Estimate, Interpolation, Parameters
from depngram_torch.counts.keys import with_missing
from depngram_torch.counts.sharded import Shard
from depngram_torch.counts.table import CountTable
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.factors import Factors, ngram_factors
from depngram_torch.em.indexing import add_contexts, bare_table, grow, make_batches
from depngram_torch.em.memory import (
    distinct_events,
    factor_count,
    host_bytes,
)
from depngram_torch.em.model import DependencyModel, DependencySettings
from depngram_torch.em.ngram_index import index_ngrams, ngram_keys
from depngram_torch.em.steps import Em
from depngram_torch.em.tags import (
    TaggedForest,
    TaggedText,
    tagged_em,
    tagged_factors,
    tags_of,
)
from depngram_torch.errors import UserError
from depngram_torch.models.registry import Family
from depngram_torch.protocol.learner import Budget, Learner, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.protocol.model import Stored
from depngram_torch.protocol.sampling import Sampling
from depngram_torch.settings import at_least
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree


@dataclass(frozen=True)
class PdgSettings(DependencySettings):
    tolerance: float = 1e-4
    tag_separator: str | None = None  # with "/", the token NOUN/VERB has two possible tags

    def __post_init__(self) -> None:
        if self.order != 2:
            raise UserError("model=pdg has order 2 only; for more ancestors use model=depngram.")
        at_least("model.tolerance", self.tolerance, 0)
        if self.tag_separator is not None and self.tag_separator.split() != [self.tag_separator]:
            raise UserError("model.tag_separator stands inside a token; use a mark such as /.")

    def grammar(self, length: int) -> Projective:
        return Projective(length, 2, self.direction)


class PdgModel(DependencyModel[PdgSettings]):
    kind = "pdg"
    measure = "entropy"
    refusals: ClassVar = {
        Sampling: "cannot draw sentences, since it has no stops; train one with model=depngram."
    }

    @classmethod
    def restore(cls, stored: Stored[PdgSettings]) -> Any:
        return _model(stored.settings, stored.vocabulary, stored.preprocessing, stored.tensors)


class TaggedPdgModel(PdgModel):
    """The grammar over tags, where P(S) sums over each token's possible tags as well as the trees.

    A parse is a tree together with one tag for each word.
    """

    def _encode(self, sentences: list[Sentence]) -> list[IndexedBatch]:
        text = TaggedText(sentences, self.vocabulary, self.settings.tag_separator or "")
        return text.batches(torch.arange(len(sentences)), self.settings.direction, self.device)

    def _forest(self, batch: IndexedBatch) -> Forest:
        factors = tagged_factors(batch, self.settings.direction)
        probs = self.parameters.word_probs(*factors.events(batch.tokens))
        return TaggedForest(factors, probs.log(), batch.lengths)

    def _with_choices(self, tree: Tree, sentence: Sentence, choices: list[int]) -> Tree:
        listed = (tags_of(token, self.settings.tag_separator or "") for token in sentence.tokens)
        tree.tags = [tags[choice] for tags, choice in zip(listed, choices, strict=False)]
        return tree


def _model(
    settings: PdgSettings, vocabulary: Vocabulary, preprocessing: Preprocessing, tensors: StateDict
) -> PdgModel:
    model = TaggedPdgModel if settings.tag_separator else PdgModel
    return model(settings, vocabulary, preprocessing, Parameters.from_tensors(tensors))


class PdgLearner(Learner[PdgSettings]):
    shares_work = True

    @cached_property
    def vocabulary(self) -> Vocabulary:
        """The tokens, and then any tags that stand only in lists."""
        tokens, separator = self.data.vocabulary.words, self.settings.tag_separator
        if not separator:
            return self.data.vocabulary
        tags = (tag for token in tokens[len(SPECIALS) :] for tag in tags_of(token, separator))
        return Vocabulary(dict.fromkeys([*tokens, *tags]))

    @cached_property
    def tagged(self) -> TaggedText:
        return TaggedText(self.data.train, self.vocabulary, self.settings.tag_separator or "")

    def budgets(self) -> list[Budget]:
        return [Budget("order2", 200, fewest=0)]

    def memory(self) -> MemoryEstimate:
        factors = factor_count(self.train.lengths, self.settings.grammar)
        if self.settings.tag_separator:
            factors = int(factors * self.tagged.most.double().square().mean())
        return MemoryEstimate(40 * distinct_events(self, factors, 2), host_bytes(self, 4 * factors))

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        return _Reestimation(self)

    def model(self, kept: Sequence[StateDict]) -> PdgModel:
        return _model(self.settings, self.vocabulary, self.data.preprocessing, kept[-1])


def _untagged_em(learner: PdgLearner) -> tuple[CountTable, Em]:
    runtime, grammar = learner.runtime, learner.settings.grammar

    def factors(batch: IndexedBatch) -> Factors:
        return ngram_factors(grammar(batch.length), runtime.device)

    rows = runtime.ranks.share(len(learner.train))
    batches = make_batches(learner.train, rows, grammar, runtime.device)
    table = bare_table(len(learner.vocabulary), runtime.device)
    grow(table, 1, batches, factors, runtime)
    add_contexts(table, batches, factors, runtime)
    keys, indexed = index_ngrams(
        batches, lambda batch: ngram_keys(table, factors(batch), batch), runtime, of_all_ranks=True
    )
    table.events.append(keys)
    return table, Em(indexed, Shard.whole(table, runtime.ranks), factors, runtime)


class _Reestimation(Stage):
    def __init__(self, learner: PdgLearner) -> None:
        self.learner, runtime = learner, learner.runtime
        settings, size = learner.settings, len(learner.vocabulary)
        if settings.tag_separator:
            self.table, self.em = tagged_em(learner.tagged, size, settings.direction, runtime)
        else:
            self.table, self.em = _untagged_em(learner)
        self.dev = [s for s in learner.data.dev if 0 < len(s) <= settings.length_limit()]

    def start(self) -> StateDict:
        keys, types = self.table.events[-1], len(self.table.event_outcomes(-1).unique())
        uniform = torch.full_like(keys, 1 / types, dtype=self.learner.runtime.dtype)
        return {"probs": with_missing(uniform, 0), "entropy": torch.tensor(math.inf).double()}

    def step(self, state: StateDict, iteration: int) -> Step:
        log_likelihood, counts = self.em.e_step(state["probs"])
        probs, _ = self.em.m_step(counts)
        entropy = -log_likelihood / math.log(2) / self.learner.train.words
        result = self._result(probs)
        return Step(
            state={"probs": probs, "entropy": entropy},
            result=result,
            train=float(entropy),
            scalars=self._dev_entropy(result),
            settled=abs(float(state["entropy"]) - float(entropy)) < self.learner.settings.tolerance,
        )

    def at_start(self, state: StateDict) -> Step:
        return Step(state, self._result(state["probs"]))

    def _result(self, probs: Tensor) -> StateDict:
        words = Interpolation(
            [*(probs.new_zeros(len(keys) + 1) for keys in self.table.events[:-1]), probs],
            [probs.new_zeros(len(keys) + 1) for keys in self.table.contexts],
        )
        floor = probs.new_zeros(len(self.learner.vocabulary))
        estimate = Estimate(words, Interpolation([], []))
        return Parameters(self.table, estimate, floor, probs.new_zeros(0)).tensors()

    def _dev_entropy(self, result: StateDict) -> dict[str, float]:
        """A curve that chooses nothing. EM never revives a zero, so once infinite it is dropped."""
        if self.dev:
            scores = self.learner.model([result]).log_probs(self.dev)
            entropy = -float(scores.sum()) / math.log(2) / sum(map(len, self.dev))
            if math.isfinite(entropy):
                return {"dev_entropy": entropy}
            self.dev = []
        return {}


FAMILY = Family(PdgSettings, PdgModel, PdgLearner)
