"""All the trees of a batch of sentences, and the ways to pick among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart import best_heads
from depngram_torch.chart.constraints import against_given, constrain_factors
from depngram_torch.chart.packed.eisner import eisner
from depngram_torch.chart.planned.derivations import best_derivations, drawn_derivations
from depngram_torch.chart.planned.executor import expectations, log_max, log_totals
from depngram_torch.chart.planned.plan import Grammar, Plan
from depngram_torch.chart.planned.projective import Projective
from depngram_torch.runtime.indexing import take, total_by

FEW_SENTENCES = 512  # up to here, a first-order model is faster on the packed chart than on a plan
RANKED_TERMS = 1 << 23  # terms times sentences times k, in one search for the k best


class Links(Protocol):
    """A plan, and the link that each of its factors makes. Dependent 0 makes none."""

    @property
    def grammar(self) -> Grammar: ...
    @property
    def plan(self) -> Plan: ...
    @property
    def dependent(self) -> Tensor: ...
    @property
    def head(self) -> Tensor: ...


class Parses(NamedTuple):
    """A tree for each sentence. One that does not exist has a score of -inf."""

    scores: Tensor  # ln P(S, tree)
    totals: Tensor  # ln P(S)
    heads: Tensor  # [sentences, words]
    links: Tensor  # p(word | its history in this tree)
    posteriors: Tensor  # P(this head | S)
    choices: Tensor  # anything else that a derivation picks for each word; by default no columns


@dataclass(frozen=True)
class Forest:
    factors: Links
    inputs: Tensor  # [factors, batch] log-probabilities
    lengths: Tensor
    one_derivation_a_tree: bool = True

    def totals(self) -> Tensor:
        """[batch]: ln P(S)."""
        if self._packs(self.inputs):
            return eisner(self._arc_scores(self.inputs), self.lengths, False, "totals")[0]
        return log_totals(self.factors.plan, self.inputs, self.lengths)

    @cached_property
    def posterior(self) -> tuple[Tensor, Tensor]:
        """The totals, and [factors, batch] expected counts of the factors that make links."""
        return self._expectations(self.inputs)

    def viterbi(self) -> Parses:
        """The tree of the likeliest derivation."""
        if self._packs(self.inputs):
            scores, heads = eisner(self._arc_scores(self.inputs), self.lengths, False, "best")
            used = take(heads[:, :, 0].T, self.factors.dependent) == self.factors.head[:, None]
            scores, used = scores[:, 0], used.to(self.inputs.dtype)
        else:
            scores, used = expectations(self.factors.plan, self.inputs, self.lengths, log_max)
        return self._derived(scores, used)

    def mbr(self) -> Parses:
        """The tree with the most expected correct heads, among those that the model allows."""
        factors, (totals, counts) = self.factors, self.posterior
        if isinstance(factors.grammar, Projective):  # at any order, a first-order chart will do
            arcs = self.by_arc(counts)
            heads = pad(best_heads(arcs.masked_fill(arcs == 0, -math.inf), self.lengths), (0, 1)).T
        else:  # the sentence may be too long for a matrix
            links, link = (factors.dependent * self._size + factors.head).unique(
                return_inverse=True
            )
            gains = take(total_by(link, counts.double(), len(links)), link)
            dependent = factors.dependent[:, None]
            gains.masked_fill_((dependent == 0) | (dependent > self.lengths), 0)
            gains.masked_fill_(self.inputs.isneginf(), -math.inf)
            heads = self._heads(expectations(factors.plan, gains, self.lengths, log_max)[1])
        return self._parses(heads, *self._only(heads), totals, counts)

    def sample(self, generator: torch.Generator) -> Parses:
        """A tree drawn from P(tree | S)."""
        inputs = self._inputs_to_draw_from(generator)
        _, used = drawn_derivations(self.factors.plan, inputs, self.lengths, generator)
        scores = self.inputs.where(used > 0, 0).sum(0)
        return self._derived(scores.masked_fill(~used.any(0), -math.inf), used)

    def best(self, k: int) -> list[Parses]:
        """The trees of the k likeliest derivations, in order."""
        plan, found = self.factors.plan, []
        totals, counts = self.posterior
        everyone = torch.arange(len(self.lengths), device=self.lengths.device)
        for some in everyone.split(max(1, RANKED_TERMS // (k * (plan.terms + plan.rows)))):
            scores, used = best_derivations(plan, self.inputs[:, some], self.lengths[some], k)
            rows = some.repeat(k)
            repeated = replace(self, inputs=self.inputs[:, rows], lengths=self.lengths[rows])
            posterior = totals[rows], counts[:, rows]
            parses = repeated._derived(scores.flatten(), used.flatten(1), posterior)
            found.append([column.unflatten(0, (k, len(some))) for column in parses])
        columns = [torch.cat(parts, 1) for parts in zip(*found, strict=True)]
        return [Parses(*(column[rank] for column in columns)) for rank in range(k)]

    def around(self, given: Tensor, pick: Callable[["Forest"], Parses]) -> Parses:
        """What `pick` finds among the trees that keep the most of the `given` links.

        `given` is [length + 2, batch], and negative where a head is free. The scores are the
        model's own; the posteriors are those within these trees.
        """
        factors = self.factors
        against = against_given(factors.dependent, factors.head, given, self.lengths)
        constraint = constrain_factors(factors.plan, self.inputs, against, self.lengths)
        narrowed = self._plus(constraint.penalties)
        heads = pad(pick(narrowed).heads.T, (0, 0, 1, 0))
        return self._parses(heads, *self._only(heads), self.totals(), narrowed.posterior[1])

    def by_arc(self, values: Tensor) -> Tensor:
        """From [factors, batch] to [batch, dependent, head], adding up each arc's factors."""
        size = self._size - 1
        arcs = total_by(self.factors.dependent * size + self.factors.head, values, size * size)
        return arcs.T.unflatten(1, (size, size))

    def _plus(self, penalties: Tensor) -> Self:
        return replace(self, inputs=self.inputs + penalties)

    def _inputs_to_draw_from(self, generator: torch.Generator) -> Tensor:
        return self.inputs

    def _choices(self, used: Tensor) -> Tensor:
        """[length + 2, batch]: `Parses.choices`."""
        return used[:0].long()

    def _derived(
        self, scores: Tensor, used: Tensor, posterior: tuple[Tensor, Tensor] | None = None
    ) -> Parses:
        """The trees of these derivations. `used` is 1 for their factors."""
        heads = self._heads(used)
        if not self.one_derivation_a_tree:
            of_trees, used = self._only(heads)
            scores = of_trees.where(scores > -math.inf, scores)
        return self._parses(heads, scores, used, *(posterior or self.posterior))

    def _parses(
        self, heads: Tensor, scores: Tensor, used: Tensor, totals: Tensor, counts: Tensor
    ) -> Parses:
        dependent = self.factors.dependent
        links = total_by(dependent, used * self.inputs.exp(), self._size)
        agreeing = counts * (take(heads.int(), dependent) == self.factors.head.int()[:, None])
        posteriors = total_by(dependent, agreeing, self._size).clamp_(max=1)
        by_word = (values[1:].T for values in (heads, links, posteriors, self._choices(used)))
        return Parses(scores, totals, *by_word)

    def _heads(self, used: Tensor) -> Tensor:
        factors = self.factors
        return total_by(factors.dependent, used * factors.head[:, None], self._size).long()

    def _only(self, heads: Tensor) -> tuple[Tensor, Tensor]:
        """`_expectations` over the derivations of one tree."""
        outside = against_given(self.factors.dependent, self.factors.head, heads, self.lengths)
        return self._expectations(self.inputs.masked_fill(outside, -math.inf))

    def _expectations(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        if not self._packs(inputs):
            return expectations(self.factors.plan, inputs, self.lengths)
        totals, arcs = eisner(self._arc_scores(inputs), self.lengths, False, "marginals")
        return totals, arcs[:, self.factors.dependent, self.factors.head].T.contiguous()

    def _packs(self, inputs: Tensor) -> bool:
        grammar = self.factors.grammar
        first_order = Projective(grammar.length), Projective(grammar.length, stops=True)
        return grammar in first_order and inputs.shape[1] <= FEW_SENTENCES

    def _arc_scores(self, inputs: Tensor) -> Tensor:
        """Every tree has each word's two stops, which are row 0, so they go with its arcs."""
        scores = self.by_arc(inputs)
        return scores + scores[:, 0, :, None]

    @property
    def _size(self) -> int:
        return self.factors.grammar.length + 2


def decoder(decode: str) -> Callable[[Forest], Parses]:
    return Forest.viterbi if decode == "viterbi" else Forest.mbr
