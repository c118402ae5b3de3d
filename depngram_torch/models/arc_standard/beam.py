"""Word-synchronous beam search (Kim, Pate & Johnson, Section 4.2), for many sentences at once.

Scores are compared in float32 and ties go to the earlier row, so that neither float64 rounding
nor the rest of the batch decides what a beam keeps.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import EOS
from depngram_torch.counts.keys import places_between
from depngram_torch.models.arc_standard.parser import Parser
from depngram_torch.models.arc_standard.stacks import EMPTY, END, FIRST_ARC, SHIFT, Stacks
from depngram_torch.runtime.indexing import total_by

Rivals = tuple[Tensor, Tensor]  # hypotheses already queued: their groups and figures of merit
QUEUE = 2  # stacks that may wait for a shift, for each place in the beam


@dataclass(frozen=True)
class Hypotheses:
    """The paper's configurations, of many beams, in flat tensors."""

    prefixes: Tensor  # names the words that each has read, and so its beam
    stacks: Tensor
    total: Tensor  # ln P, summed over the derivations that were merged into it
    best: Tensor  # ln P of the likeliest of them, which is the one that `Stacks` remembers

    def __len__(self) -> int:
        return self.stacks.shape[0]

    @property
    def columns(self) -> tuple[Tensor, ...]:
        return self.prefixes, self.stacks, self.total, self.best

    @staticmethod
    def join(parts: list["Hypotheses"]) -> "Hypotheses":
        return Hypotheses(*map(torch.cat, zip(*(part.columns for part in parts), strict=True)))

    def select(self, rows: Tensor) -> "Hypotheses":
        return Hypotheses(*(column.index_select(0, rows) for column in self.columns))

    def advance(self, stacks: Tensor, log_probs: Tensor) -> "Hypotheses":
        return Hypotheses(self.prefixes, stacks, self.total + log_probs, self.best + log_probs)

    def merge(self, signatures: Tensor) -> "Hypotheses":
        """One hypothesis for each prefix and signature, sorted by prefix."""
        order = _ranking(self.prefixes, self.best)
        # Alike rows become neighbours, each run with its best first.
        order = order[signatures[order].argsort(stable=True)]
        ranked = self.select(order)
        first = torch.ones_like(order, dtype=torch.bool)
        first[1:] = (ranked.prefixes.diff() != 0) | (signatures[order].diff() != 0)
        kept, runs = self.select(order[first]), first.cumsum(0) - 1
        shares = total_by(runs, (ranked.total - kept.total[runs]).exp(), len(kept))
        merged = Hypotheses(kept.prefixes, kept.stacks, kept.total + shares.log(), kept.best)
        return merged.select(kept.prefixes.argsort(stable=True))


def _ranking(groups: Tensor, log_probs: Tensor) -> Tensor:
    """Rows by group, the likeliest first. Floats of one sign sort as their bits do."""
    return ((groups << 32) + log_probs.float().abs().view(torch.int32)).argsort(stable=True)


def _top(groups: Tensor, log_probs: Tensor, count: int) -> Tensor:
    """The rows of each group's `count` best, by group and then by rank."""
    order = _ranking(groups, log_probs)
    groups = groups[order]
    kept = torch.ones_like(groups, dtype=torch.bool)
    kept[count:] = groups[count:] != groups[:-count]
    return order[kept]


def _best_offers(
    groups: Tensor, offers: Tensor, count: int, rivals: Rivals | None = None
) -> tuple[Tensor, Tensor]:
    """The (row, column) of the finite `offers` that are among their group's `count` best.

    `groups` has an entry for each row of `offers`. Rivals take places, but are not returned.
    """
    rival_groups, rival_merits = rivals or (groups[:0], offers[:0, 0])
    offers, rival_merits = offers.float(), rival_merits.float()
    # Rank only what could win: nothing under the `count`-th best of the rivals and rows' maxima.
    owners, merits = torch.cat([rival_groups, groups]), torch.cat([rival_merits, offers.amax(1)])
    leaders = _top(owners, merits, count)
    places = torch.bincount(owners[leaders])
    last = merits[leaders[places.cumsum(0) - 1]]
    floors = last.masked_fill_(places < count, -math.inf).clamp_(min=torch.finfo(last.dtype).min)
    rows, columns = (offers >= floors[groups, None]).nonzero().T

    leaders = leaders[leaders < len(rival_groups)]
    owners = torch.cat([rival_groups[leaders], groups[rows]])
    kept = _top(owners, torch.cat([rival_merits[leaders], offers[rows, columns]]), count)
    kept = kept[kept >= len(leaders)] - len(leaders)
    return rows[kept], columns[kept]


class Search:
    """Reads one batch of sentences. Those that start alike share the work on that prefix."""

    def __init__(self, parser: Parser, beam: int, item_cost: float) -> None:
        self.parser = parser
        self.beam = beam
        self.item_cost = item_cost
        self.pool = Stacks(parser.known.device)

    def run(self, words: Tensor) -> Hypotheses:
        """[longest + 1, sentences], padded with `EOS` -> each sentence's final beam, merged."""
        zero = words.new_zeros(1)
        beam = Hypotheses(zero, zero + EMPTY, zero.double(), zero.double())
        sentences = torch.arange(words.shape[1], device=words.device)
        prefixes = torch.zeros_like(sentences)
        base = int(words.max()) + 1
        complete = []
        for column in words:
            ending = column[sentences] == EOS
            complete.append(_branch(beam, prefixes[ending], sentences[ending]))
            sentences, prefixes = sentences[~ending], prefixes[~ending]
            if len(sentences):
                keys, prefixes = (prefixes * base + column[sentences]).unique(return_inverse=True)
                numbers = torch.arange(len(keys), device=keys.device)
                beam = self._read(_branch(beam, keys // base, numbers), keys % base)
        return self._finish(Hypotheses.join(complete))

    def _merits(self, hypotheses: Hypotheses) -> Tensor:
        """The figure of merit (FOM): ln P, less a guess at the arc that each item still needs."""
        return hypotheses.total - self.item_cost * self.pool.depths(hypotheses.stacks).double()

    def _read(self, fresh: Hypotheses, words: Tensor) -> Hypotheses:
        """Make any number of arcs, then shift each prefix's word.

        A further arc is explored only while it outranks the shifts that are already queued.
        """
        queue = fresh.select(words[:0])
        while len(fresh):
            log_probs = self.parser.transition_log_probs(self.pool.atoms(fresh.stacks))
            queue = Hypotheses.join([queue, fresh.advance(fresh.stacks, log_probs[:, SHIFT])])
            rivals = queue.prefixes, self._merits(queue)
            fresh = self._reduce(fresh, log_probs[:, FIRST_ARC:], QUEUE * self.beam, rivals)
        return self._shift(self._merge(queue), words)

    def _reduce(
        self, sources: Hypotheses, log_probs: Tensor, width: int, rivals: Rivals | None = None
    ) -> Hypotheses:
        """Add one arc in each way that is among its prefix's `width` best, counting the rivals."""
        offers = (self._merits(sources) + self.item_cost)[:, None] + log_probs
        rows, arcs = _best_offers(sources.prefixes, offers, width, rivals)
        chosen = sources.select(rows)
        stacks = self.pool.reduce(chosen.stacks, arcs + FIRST_ARC)
        return self._merge(chosen.advance(stacks, log_probs[rows, arcs]))

    def _shift(self, shifts: Hypotheses, words: Tensor) -> Hypotheses:
        """The forest is costly, so p(word | tag) alone chooses the stacks and tags to keep."""
        atoms = self.pool.atoms(shifts.stacks)
        tag_log_probs = self.parser.tag_log_probs(atoms)
        offers = self._merits(shifts)[:, None] + tag_log_probs
        offers += self.parser.rough_word_log_probs(words)[shifts.prefixes]
        rows, tags = _best_offers(shifts.prefixes, offers, self.beam)
        chosen = shifts.select(rows)
        words = words[chosen.prefixes]
        log_probs = self.parser.word_log_probs(atoms[rows], tags, words)
        stacks = self.pool.shift(chosen.stacks, words, tags)
        return chosen.advance(stacks, tag_log_probs[rows, tags] + log_probs)

    def _finish(self, fresh: Hypotheses) -> Hypotheses:
        """Make arcs until one item is left, and end. No stack is a dead end."""
        ended = []
        while len(fresh):
            log_probs = self.parser.transition_log_probs(self.pool.atoms(fresh.stacks))
            single = (self.pool.depths(fresh.stacks) == 1).nonzero()[:, 0]
            ended.append(fresh.advance(fresh.stacks, log_probs[:, END]).select(single))
            fresh = self._reduce(fresh, log_probs[:, FIRST_ARC:], self.beam)
        final = Hypotheses.join(ended)
        return final.merge(torch.zeros_like(final.stacks))

    def _merge(self, hypotheses: Hypotheses) -> Hypotheses:
        return hypotheses.merge(self.pool.signatures(hypotheses.stacks))


def _branch(beam: Hypotheses, parents: Tensor, names: Tensor) -> Hypotheses:
    """Copy the hypotheses of each of `parents` to the prefix of that name."""
    children, rows = places_between(beam.prefixes, parents, parents + 1)
    return replace(beam.select(rows), prefixes=names[children])
