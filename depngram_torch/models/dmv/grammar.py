"""The members' probabilities, and the chart's input that they make with the biases.

A head first decides whether to stop on a side, given its class and whether it has a dependent
there yet: its valence. If it goes on, it draws a class given its own class and the side.

A member with K classes keeps its counts and log-probabilities as [5, K + 1, K + 1]: the chart's
side and valence, the head's class, and the dependent's. Class K is the root, and the stop.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from depngram_torch.chart.forest import Forest
from depngram_torch.chart.planned.executor import log_totals
from depngram_torch.chart.planned.plan import Plan, plan_for
from depngram_torch.chart.planned.projective import ROOT, Projective
from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.batches import Batch, map_batches
from depngram_torch.em.indexing import make_batches
from depngram_torch.models.dmv.biases import link_penalties
from depngram_torch.models.dmv.lexicon import ClassedText, Lexicon
from depngram_torch.models.dmv.settings import DmvSettings
from depngram_torch.runtime.indexing import take

Result = TypeVar("Result")

SIDES = 5  # the root; left and right of a head with no dependent there; and of one with some
PRIOR = 2  # links for each class, spread as that side's dependents are over all heads
# Below 1, this draws each head's dependents towards those of all heads. Classes predict their
# neighbours well for reasons other than syntax, and would else outweigh the biases.
SHARPNESS = 0.7


def uniform(size: int) -> Tensor:
    return m_step(torch.zeros(SIDES, size + 1, size + 1, dtype=torch.float64))


def m_step(counts: Tensor) -> Tensor:
    """A member's smoothed log-probabilities, from its expected counts."""
    size = counts.shape[1] - 1
    by_valence = counts[1:].unflatten(0, (2, 2))  # [valence, side, head, dependent]
    links, stops = by_valence[..., :size], by_valence[..., size:]
    stop = (stops + 0.5) / (by_valence.sum(3, keepdim=True) + 1)
    overall = normalize(links.sum((0, 2)) + 0.1, p=1, dim=1)[:, None]
    own = normalize(links.sum(0) + PRIOR * size * overall, p=1, dim=2)
    attach = normalize(own**SHARPNESS * overall ** (1 - SHARPNESS), p=1, dim=2)
    under_words = torch.cat([(1 - stop) * attach, stop], 3).flatten(0, 1).log()
    root = pad(normalize(counts[ROOT, size, :size] + 0.1, p=1, dim=0).log(), (0, 1))
    return torch.cat([root.expand(1, size + 1, -1), under_words])


def grammar(length: int) -> Projective:
    return Projective(length, stops=True, valence=True)


@lru_cache(maxsize=256)
def _positions(length: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Each factor's side and valence, head and dependent."""
    with torch.inference_mode(False):
        rules = grammar(length)
        sides, (heads,), dependents = rules.describe(plan_for(rules, device).factors)
        return sides.to(device), heads.to(device), dependents.to(device)


@dataclass(frozen=True)
class BatchInput:
    """One batch, ready for any member."""

    batch: Batch  # its `tokens` number the text's words from 1
    plan: Plan
    sides: Tensor  # [factors]
    head: Tensor  # [factors]; 0 is the root
    dependent: Tensor  # [factors]; 0 is a stop
    classes: Tensor  # [members, length + 1, batch]
    penalties: Tensor  # [factors, batch]

    def entries(self, member: int, base: int) -> Tensor:
        """[factors, batch]: where each factor is in the member's flattened table."""
        classes = self.classes[member]
        rows = (take(classes, self.head) + base * self.sides[:, None]).mul_(base)
        return rows.add_(take(classes, self.dependent))

    def factors(self, member: int, log_probs: Tensor) -> Tensor:
        """[factors, batch]: the member's log-weights, biases included."""
        return take(log_probs.flatten(), self.entries(member, log_probs.shape[1])) - self.penalties

    @property
    def grammar(self) -> Projective:
        return grammar(self.batch.length)


@dataclass(frozen=True, kw_only=True)
class EnsembleForest(Forest):
    """A tree's score is the mean of the members' scores, and so are the totals and posteriors."""

    members: list[Tensor]  # each one's `inputs`

    @classmethod
    def of(cls, chart: BatchInput, log_probs: Sequence[Tensor]) -> Self:
        members = [chart.factors(*member) for member in enumerate(log_probs)]
        return cls(chart, _mean(members), chart.batch.lengths, members=members)

    def totals(self) -> Tensor:
        return _mean([log_totals(self.factors.plan, own, self.lengths) for own in self.members])

    @cached_property
    def posterior(self) -> tuple[Tensor, Tensor]:
        totals, counts = zip(*map(self._expectations, self.members), strict=True)
        return _mean(totals), _mean(counts)

    def _plus(self, penalties: Tensor) -> Self:
        members = [own + penalties for own in self.members]
        return replace(self, inputs=self.inputs + penalties, members=members)

    def _inputs_to_draw_from(self, generator: torch.Generator) -> Tensor:
        """Each draw is from a member chosen at random, so that the posteriors hold."""
        shape, device = self.lengths.shape, self.inputs.device
        member = torch.randint(len(self.members), shape, generator=generator, device=device)
        return torch.stack(self.members).gather(0, member.expand(1, *self.inputs.shape))[0]


def _mean(values: Sequence[Tensor]) -> Tensor:
    return sum(values[1:], values[0]) / len(values)


class Charts:
    """A text's batches. A sentence that is all punctuation is in none."""

    def __init__(
        self,
        text: ClassedText,
        lexicon: Lexicon,
        settings: DmvSettings,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        self.text, self.traits, self.settings, self.device = text, lexicon.traits, settings, device
        # Word 0 is the root, the stop and the padding.
        edges = torch.tensor(lexicon.sizes)[:, None]
        self.classes = torch.cat([edges, text.classes], 1).int().to(device)
        self.cues = pad(text.cues, (0, 0, 1, 0)).to(device, dtype)
        words = Corpus(torch.arange(1, len(text.cues) + 1), text.lengths)
        rows = text.lengths.nonzero()[:, 0]
        self.batches = [
            replace(batch, tokens=batch.padded(words, 0))
            for batch in make_batches(words, rows, grammar, device)
        ]

    def map(self, work: Callable[[BatchInput], Result]) -> Iterator[Result]:
        return map_batches(lambda batch: work(self._chart(batch)), self.batches, self.device)

    def log_partitions(self, members: Sequence[Tensor]) -> Tensor:
        """[members, sentences], in float64 on the CPU: ln of the total weight of the trees."""

        def score(chart: BatchInput) -> tuple[Tensor, Tensor]:
            totals = [
                log_totals(chart.plan, chart.factors(member, log_probs), chart.batch.lengths)
                for member, log_probs in enumerate(members)
            ]
            return chart.batch.rows, torch.stack(totals)

        totals = self.text.emissions.clone()
        for rows, of_batch in self.map(score):
            totals[:, rows.cpu()] += of_batch.cpu()
        return totals

    def _chart(self, batch: Batch) -> BatchInput:
        sides, heads, dependents = _positions(batch.length, self.device)
        words = batch.tokens[:-1]
        links = link_penalties(take(self.cues, words[1:]), self.traits, self.settings)
        penalties = take(links.flatten(0, 1), heads * len(words) + dependents)
        classes = self.classes.index_select(1, words.flatten()).unflatten(1, words.shape)
        plan = plan_for(grammar(batch.length), self.device)
        return BatchInput(batch, plan, sides.int(), heads, dependents, classes, penalties)
