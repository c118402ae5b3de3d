"""Word-synchronous beam search, over all hypotheses of many sentences at once."""

from dataclasses import replace

import torch
from torch import Tensor

from depngram_torch.counts.keys import places_between
from depngram_torch.models.arc_standard.hypotheses import Hypotheses, Rivals, contenders
from depngram_torch.models.arc_standard.oracle import END, FIRST_ARC, SHIFT
from depngram_torch.models.arc_standard.parser import Parser
from depngram_torch.models.arc_standard.stacks import EMPTY, Stacks
from depngram_torch.text.vocabulary import EOS

QUEUE = 2  # stacks that may wait for a shift, for each place in the beam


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
        """The figure of merit: ln P, less a guess at the arc that each item must still pay for."""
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
        rows, arcs = contenders(sources.prefixes, offers, width, rivals)
        chosen = sources.select(rows)
        stacks = self.pool.reduce(chosen.stacks, arcs + FIRST_ARC)
        return self._merge(chosen.advance(stacks, log_probs[rows, arcs]))

    def _shift(self, shifts: Hypotheses, words: Tensor) -> Hypotheses:
        """The forest is costly, so p(word | tag) alone chooses the stacks and tags to keep."""
        atoms = self.pool.atoms(shifts.stacks)
        tag_log_probs = self.parser.tag_log_probs(atoms)
        offers = self._merits(shifts)[:, None] + tag_log_probs
        offers += self.parser.rough_word_log_probs(words)[shifts.prefixes]
        rows, tags = contenders(shifts.prefixes, offers, self.beam)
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
            arcs = log_probs[:, FIRST_ARC:]
            fresh = self._reduce(fresh, arcs, self.beam)
        final = Hypotheses.join(ended)
        return final.merge(torch.zeros_like(final.stacks))

    def _merge(self, hypotheses: Hypotheses) -> Hypotheses:
        return hypotheses.merge(self.pool.signatures(hypotheses.stacks))


def _branch(beam: Hypotheses, parents: Tensor, names: Tensor) -> Hypotheses:
    """Copy the hypotheses of each of `parents` to the prefix of that name."""
    children, rows = places_between(beam.prefixes, parents, parents + 1)
    return replace(beam.select(rows), prefixes=names[children])
