"""Training in two stages: the members' classes, one an iteration, and then EM for all of them."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from depngram_torch.chart.planned.executor import expectations
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.counts.keys import zero_counts
from depngram_torch.counts.table import listed, numbered
from depngram_torch.errors import UserError
from depngram_torch.models.dmv.classes import context_vectors, induce
from depngram_torch.models.dmv.grammar import BatchInput, Charts, m_step, uniform
from depngram_torch.models.dmv.lexicon import Lexicon
from depngram_torch.models.dmv.model import DmvModel, tag
from depngram_torch.models.dmv.roles import NOUN_FINAL, VERB_FINAL, find_roles
from depngram_torch.models.dmv.settings import DmvSettings
from depngram_torch.models.dmv.spelling import Spellings
from depngram_torch.models.dmv.type_counts import TypeCounts
from depngram_torch.models.dmv.word_order import ENOUGH_WORDS, position_of
from depngram_torch.protocol.learner import Budget, Learner, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.runtime.indexing import add_at, take, total_by
from depngram_torch.runtime.threads import side_by_side

logger = logging.getLogger(__name__)

Result = TypeVar("Result")


class DmvLearner(Learner[DmvSettings]):
    alone = True  # false as the first stages of another model, to which its advice does not apply

    def budgets(self) -> list[Budget]:
        members = len(self.settings.classes)
        return [Budget("classes", members, adjustable=False), Budget("trees", 8, fewest=0)]

    def memory(self) -> MemoryEstimate:
        per_type = 4 * max(1200, 8 * max(self.settings.classes))
        return MemoryEstimate(
            device=(400 << 20) + 100 * min(self.settings.em_words, self.train.words),
            host=100 * self.train.words + per_type * len(self.data.vocabulary),
            remedies="train on less text, or raise data.min_count",
        )

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        if kept:
            return _Em(self, Lexicon(self.data.vocabulary.words, kept[0]))
        if self.alone and self.train.words < ENOUGH_WORDS:
            logger.warning(
                f"{self.train.words:,} words are too few to learn trees from; model=dmv needs "
                f"about {ENOUGH_WORDS:,}, and does better with 100,000."
            )
        if self.alone and any(s.heads or s.partial_heads for s in self.data.train.annotated or ()):
            logger.warning(
                "model=dmv reads only the words of data.train, and ignores its heads; "
                "to learn from them, use model=parser data.trees=FILE."
            )
        _ = self.em_sample  # its error should not wait for the classes
        return _Classes(self)

    def model(self, kept: Sequence[StateDict]) -> DmvModel:
        return DmvModel(
            self.settings, self.data.vocabulary, self.data.preprocessing, kept[0] | kept[1]
        )

    @cached_property
    def em_sample(self) -> Corpus:
        """Random sentences that are short enough. The grammar is small, so a sample fixes it."""
        corpus, settings = self.train, self.settings
        is_word = take(~Spellings(self.data.vocabulary.words).is_mark, corpus.ids)
        lengths = total_by(torch.repeat_interleave(corpus.lengths), is_word.long(), len(corpus))
        if not lengths.any():
            raise UserError("The training text is all punctuation; give text that has words.")
        rows = torch.from_numpy(self.random("sample").permutation(len(corpus)))
        rows = rows[(lengths[rows] > 0) & (lengths[rows] <= settings.em_length)]
        if not len(rows):
            raise UserError(
                f"No training sentence has at most model.em_length={settings.em_length} words "
                "besides punctuation; put one sentence on each line, or raise that."
            )
        before = lengths[rows].cumsum(0) - lengths[rows]
        return corpus.select(rows[before < settings.em_words].sort().values)

    def random(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.runtime.seed % 2**64, *purpose.encode()])


class _Classes(Stage):
    """On the CPU whatever the device, so that a seed gives the same classes everywhere."""

    def __init__(self, learner: DmvLearner) -> None:
        self.learner, self.sizes = learner, learner.settings.classes
        self.text = on_one_thread(lambda: TypeCounts(learner.data.vocabulary.words, learner.train))
        self.vectors = on_one_thread(lambda: context_vectors(self.text))

    def start(self) -> StateDict:
        return {"classes": torch.empty(0, len(self.text), dtype=torch.long)}

    def step(self, state: StateDict, iteration: int) -> Step:
        seed = int(self.learner.random(f"member {iteration}").integers(2**62))
        size, generator = self.sizes[iteration - 1], torch.Generator().manual_seed(seed)
        new = on_one_thread(lambda: induce(self.text, self.vectors, size, generator))
        classes = torch.cat([state["classes"].cpu(), new[None]])
        if iteration < len(self.sizes):
            return Step({"classes": classes}, {"classes": classes})
        return Step({}, on_one_thread(lambda: self._lexicon(classes)))

    def _lexicon(self, classes: Tensor) -> StateDict:
        roles, traits, in_doubt = find_roles(self.text, classes, self.learner.settings)
        if self.learner.alone and self.learner.train.words >= ENOUGH_WORDS:
            _report_word_order(traits.tolist(), in_doubt)
        return Lexicon.learn(self.text, classes, self.sizes, roles, traits)


def _report_word_order(traits: list[float], in_doubt: list[str]) -> None:
    found = {"verb_position": traits[VERB_FINAL], "noun_position": traits[NOUN_FINAL]}
    keys = " ".join(f"model.{key}={position_of(degree)}" for key, degree in found.items())
    logger.info(f"Word order: {keys}")
    for key in in_doubt:
        head, phrase = ("verb", "clause") if key == "verb_position" else ("noun", "phrase")
        logger.warning(
            f"The text leaves in doubt where a {head} stands in its {phrase}, and the trees depend "
            f"on it; if you know, give model.{key}=first, middle or last."
        )


def on_one_thread(work: Callable[[], Result]) -> Result:
    """Clustering would turn the rounding that varies with the threads into other classes."""
    (result,) = side_by_side(lambda job: job(), [work], torch.device("cpu"))
    return result


class _Em(Stage):
    def __init__(self, learner: DmvLearner, lexicon: Lexicon) -> None:
        self.runtime, self.sizes = learner.runtime, lexicon.sizes
        shared = lexicon, learner.settings, self.runtime.device, self.runtime.dtype
        self.train = Charts(lexicon.tag(learner.data.vocabulary.words, learner.em_sample), *shared)
        self.dev = Charts(tag(lexicon, learner.data.dev), *shared) if learner.data.dev else None

    def start(self) -> StateDict:
        """Klein & Manning's harmonic start: a link's weight is 1 / its length."""
        members = [uniform(size).to(self.runtime.device, self.runtime.dtype) for size in self.sizes]
        return self._reestimate(members, harmonic=True)[1]

    def step(self, state: StateDict, iteration: int) -> Step:
        log_partition, state = self._reestimate(listed("log_probs", state))
        dev = None
        if self.dev:
            totals = self.dev.log_partitions(listed("log_probs", state))
            dev = _entropy(float(totals.mean(0).sum()), self.dev)
        return Step(state, state, _entropy(log_partition, self.train), dev)

    def _reestimate(self, members: list[Tensor], harmonic: bool = False) -> tuple[float, StateDict]:
        """One iteration. Returns the members' mean log-partition, and their new parameters."""

        def e_step(chart: BatchInput) -> tuple[Tensor, list[Tensor]]:
            penalties, totals, counts = chart.penalties, [], []
            if harmonic:
                is_link = (chart.head > 0) & (chart.dependent > 0)
                lengths = torch.where(is_link, (chart.head - chart.dependent).abs(), 1)
                penalties = penalties + lengths.to(penalties.dtype).log()[:, None]
            for member, log_probs in enumerate(members):
                entries = chart.entries(member, log_probs.shape[1])
                factors = take(log_probs.flatten(), entries).sub_(penalties)
                total, used = expectations(chart.plan, factors, chart.batch.lengths)
                totals.append(total.double().sum())
                own = zero_counts((log_probs.numel(),), log_probs.device)
                counts.append(add_at(own, entries.flatten(), used.flatten().double()))
            return torch.stack(totals).mean(), counts

        totals, counts = zip(*self.train.map(e_step), strict=True)
        learnt = [
            m_step(torch.stack(parts).sum(0).view(old.shape)).to(old.dtype)
            for old, parts in zip(members, zip(*counts, strict=True), strict=True)
        ]
        emissions = float(self.train.text.emissions.mean(0).sum())
        return float(torch.stack(totals).sum()) + emissions, numbered("log_probs", learnt)


def _entropy(log_partition: float, charts: Charts) -> float:
    """In bits a token."""
    return -log_partition / math.log(2) / len(charts.text.is_word)
