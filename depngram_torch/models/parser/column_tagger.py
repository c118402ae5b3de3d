"""A tagger for FEATS or XPOS, whose values are too many to learn one by one from a few trees.

A value's score is the sum of its *parts'* scores, so `Case=Nom|Number=Plur` learns from every
nominative. Linked words then share their evidence on the attributes in which they tend to agree.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from depngram_torch.counts.table import listed, numbered
from depngram_torch.learning.classifier import Classifier, Examples
from depngram_torch.models.parser.annotation import RULED_OUT, Annotation, Inventory
from depngram_torch.runtime.indexing import take, total_by

MOST_PARTS = 200  # the commonest
WHOLE = ""  # the attribute of the part that stands for a whole value
AGREEMENT_TRUST = 0.7  # of the agreement in the given trees, since a drafted link may be wrong
AGREEMENT_PRIOR = 3  # links that show no agreement


def split_value(value: str) -> list[tuple[str, str]]:
    """Its parts, as (attribute, value): its features, or else its characters by position."""
    if "=" in value:
        pairs = (feature.partition("=") for feature in value.split("|"))
        return [(WHOLE, value), *((name, own) for name, _, own in pairs)]
    return [(WHOLE, value), *((str(place), letter) for place, letter in enumerate(value))]


@dataclass(frozen=True)
class ColumnTagger:
    """On the CPU."""

    values: list[str]
    classifier: Classifier  # of the parts
    parts: Tensor  # [values, parts]: 1 where the value has the part
    priors: Tensor  # [tags, values]: `RULED_OUT` unless they were seen together
    same_attribute: Tensor  # [parts, parts]: 1 for two values of one attribute
    shares: Tensor  # [parts]: of the words that have the part's attribute
    agreement: Tensor  # [labels, parts]: the chance that such a link makes its words agree

    @classmethod
    def fit(
        cls,
        values: list[str],
        targets: Tensor,
        examples: Examples,
        words: Annotation,
        inventory: Inventory,
        generator: torch.Generator,
    ) -> Self:
        """Each word's target is the number of its value, or negative; its head is a word's row."""
        known = targets >= 0
        parts, same_attribute = _part_tables(values, targets[known].bincount().tolist())
        seen = torch.zeros(len(inventory.tags), len(values), dtype=torch.bool)
        seen[words.tags[known], targets[known]] = True
        # A tag that was never given a value has "_", or failing that any value.
        seen[~seen.any(1), values.index("_") if "_" in values else slice(None)] = True
        priors, tags, wanted = RULED_OUT * ~seen, words.tags[known], targets[known]

        def score_gradient(scores: Tensor, rows: Tensor) -> Tensor:
            probs = (scores @ parts.T + take(priors, tags[rows])).softmax(1)
            return (probs - one_hot(wanted[rows], len(values))) @ parts

        size = parts.shape[1]
        classifier = Classifier.minimise(examples.where(known), score_gradient, size, generator)

        own = take(parts, targets.clamp(min=0)) * known[:, None]
        shares = own.sum(0) / (own.sum(0) @ same_attribute).clamp(min=1)
        of_head = take(own, words.heads.clamp(min=0)) * (words.heads >= 0)[:, None]
        both_have, agree = (
            total_by(words.labels, x, len(inventory.labels))
            for x in ((own @ same_attribute) * (of_head @ same_attribute), own * of_head)
        )
        chance = shares.square() @ same_attribute
        excess = (agree @ same_attribute - chance * both_have) / (1 - chance).clamp(min=0.01)
        agreement = AGREEMENT_TRUST * (excess / (both_have + AGREEMENT_PRIOR)).clamp(0, 1)
        return cls(values, classifier, parts, priors, same_attribute, shares, agreement)

    def scores(self, examples: Examples, words: Annotation) -> Tensor:
        """[words, values], after one round of messages along the links."""
        scores = self.classifier.scores(examples) @ self.parts.T + take(self.priors, words.tags)
        probs = scores.softmax(1) @ self.parts
        # How many times likelier each part is in a word that must agree with this one.
        ratios = probs / self.shares.clamp(min=1e-3) + 1 - probs @ self.same_attribute
        heads, linked = words.heads.clamp(min=0), (words.heads >= 0)[:, None]
        agreement = take(self.agreement, words.labels) * linked
        down, up = ((1 + agreement * (own - 1)).log() for own in (take(ratios, heads), ratios))
        return scores + (down + total_by(heads, up, len(heads))) @ self.parts.T

    def tensors(self) -> dict[str, Tensor]:
        tables = {name: own for name, own in vars(self).items() if isinstance(own, Tensor)}
        return tables | numbered("classifier", self.classifier)

    @classmethod
    def restore(cls, values: list[str], tensors: Mapping[str, Tensor]) -> Self:
        classifier = Classifier(*(own.cpu() for own in listed("classifier", tensors)))
        return cls(values, classifier, *(tensors[own.name].cpu() for own in fields(cls)[2:]))


def _part_tables(values: Sequence[str], counts: Sequence[int]) -> tuple[Tensor, Tensor]:
    """`ColumnTagger.parts` and `same_attribute`."""
    totals: Counter[tuple[str, str]] = Counter()
    for value, count in zip(values, counts, strict=True):
        totals.update(dict.fromkeys(split_value(value), count))
    parts = [part for part, _ in totals.most_common(MOST_PARTS)]
    has_part = [[part in own for part in parts] for own in map(set, map(split_value, values))]
    same = [[name == other != WHOLE for other, _ in parts] for name, _ in parts]
    return torch.tensor(has_part).float(), torch.tensor(same).float()
