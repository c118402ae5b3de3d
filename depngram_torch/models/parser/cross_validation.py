"""Accuracy on trees that a model did not learn from, and what is fitted on those trees."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from depngram_torch.models.parser.annotation import MISSING, Annotation
from depngram_torch.models.parser.encoding import TokenBatch
from depngram_torch.models.parser.ensemble import Analysis, Ensemble
from depngram_torch.models.parser.loss import GivenTrees
from depngram_torch.runtime.indexing import total_by
from depngram_torch.text.sentence import Sentence

ENOUGH_WORDS = 5000  # held out in all; a large treebank needs only a part of one fold
MEASURES = ("directed", "labelled", "upos")  # as `task=attachment` names them
USUAL_TEMPERATURE, USUAL_WEIGHT = 2.0, 50  # the weight is in held-out words
TEMPERATURES = (0.5, 1.0, 1.4, 2.0, 2.8, 4.0, 8.0, 16.0)
PROBE_SHARES = (0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9)


def number_copies(trees: Sequence[Sentence]) -> Tensor:
    """[trees]: a number from 0, which is the same for trees over the same words."""
    numbers: dict[str, int] = {}
    spellings = ("".join(tree.tokens).lower() for tree in trees)
    return torch.tensor([numbers.setdefault(spelling, len(numbers)) for spelling in spellings])


def held_out_rows(
    lengths: Tensor, copies: Tensor, folds: int, random: np.random.Generator
) -> list[Tensor]:
    """The sentences that each fold is tested on. It trains on all the others.

    `copies` of a sentence share a fold, or it would be tested on what it has learnt.
    """
    sizes = total_by(copies, lengths, int(copies.max()) + 1)
    if len(sizes) < 2:
        return []
    order, held_out, words = torch.from_numpy(random.permutation(len(sizes))), [], 0
    for own in order.tensor_split(min(folds, len(sizes))):
        if words < ENOUGH_WORDS * 0.8:
            wanted = own[sizes[own].cumsum(0) - sizes[own] < ENOUGH_WORDS]
            held_out.append(torch.isin(copies, wanted).nonzero()[:, 0])
            words += int(sizes[wanted].sum())
    return held_out


class Tally(NamedTuple):
    """Counts of words, which add up over batches and folds."""

    right: Tensor  # [measures]
    scored: Tensor  # [measures]: those that have the given head, head and label, or tag
    expected: Tensor  # [temperatures]: the sum of the chosen heads' posteriors

    @staticmethod
    def total(parts: Sequence["Tally"]) -> "Tally":
        sizes = len(MEASURES), len(MEASURES), len(TEMPERATURES)
        zero = Tally(*(torch.zeros(size, dtype=torch.float64) for size in sizes))
        return Tally(*(torch.stack(column).sum(0) for column in zip(zero, *parts, strict=True)))

    def accuracy(self) -> dict[str, float]:
        """The measures that have any word to go by."""
        counts = zip(MEASURES, self.right.tolist(), self.scored.tolist(), strict=True)
        return {name: right / scored for name, right, scored in counts if scored}

    def temperature(self) -> float:
        """That by which scores are divided, so that as many heads are expected right as were."""
        words, usual = float(self.scored[0]), math.log(USUAL_TEMPERATURE)
        falling = self.expected.cummin(0).values.numpy()
        fitted = np.interp(-float(self.right[0]), -falling, np.log(TEMPERATURES))
        return math.exp(usual + (fitted - usual) * words / (words + USUAL_WEIGHT))


def tally(ensemble: Ensemble, batch: TokenBatch, given: Annotation, calibrate: bool) -> Tally:
    """Parse the bare words of a batch, and compare. Labels are compared without subtypes."""
    analysis, gold = Analysis(ensemble, batch), given.of_batch(batch)
    chosen = analysis.surest_heads(analysis.trees(analysis.arcs / USUAL_TEMPERATURE))
    tags, heads, labels = analysis.annotate(chosen.cpu())
    names = [label.partition(":")[0] for label in analysis.inventory.labels]
    base = torch.tensor([names.index(name) for name in names])
    has_head, same_head = gold.heads != MISSING, heads == gold.heads
    # Marks have their tag and label even in a draft, so alone they would give a flattering figure.
    is_word = batch.at(batch.text.is_word)
    has_label, has_tag = (
        (column != MISSING) & ((column != MISSING) & is_word & (gold.heads != 0)).any(1, True)
        for column in (gold.labels, gold.tags)
    )
    scored = torch.stack([has_head, has_head & has_label, has_tag])
    same_label = same_head & (base[labels] == base[gold.labels])
    right = torch.stack([same_head, same_label, tags == gold.tags]) & scored
    expected = torch.zeros(len(TEMPERATURES), dtype=torch.float64)
    for number, temperature in enumerate(TEMPERATURES if calibrate else ()):
        posteriors = analysis.trees(analysis.arcs / temperature).marginals
        expected[number] = posteriors.gather(2, chosen[..., None]).cpu()[has_head].sum()
    return Tally(right.sum((1, 2)).double(), scored.sum((1, 2)).double(), expected)


@torch.no_grad()
def probe_share_losses(ensemble: Ensemble, batch: TokenBatch, given: Annotation) -> Tensor:
    """[shares, temperatures]: -ln P(the given heads), for each share that the probe may have."""
    assert ensemble.probe
    others, probe = Analysis(replace(ensemble, probe_share=0.0), batch).arcs, ensemble.probe(batch)
    trees = GivenTrees(batch.at(given.heads), batch.lengths, ensemble.linear.inventory.projective)
    mixtures = (others.lerp(probe.arcs, share) for share in PROBE_SHARES)
    losses = [[float(trees.loss(arcs / t).sum()) for t in TEMPERATURES[1:6]] for arcs in mixtures]
    return torch.tensor(losses, dtype=torch.float64)
