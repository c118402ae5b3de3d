"""The linear models: a tagger, a first-order tree CRF and a labeller. They run on the CPU."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from depngram_torch.counts.table import listed, numbered
from depngram_torch.learning.classifier import Classifier, Examples, adagrad_step
from depngram_torch.models.parser.annotation import MISSING, Annotation, Inventory
from depngram_torch.models.parser.arc_features import TEMPLATES, plausibility, weight_numbers
from depngram_torch.models.parser.encoding import EncodedText, TokenBatch
from depngram_torch.models.parser.loss import GivenTrees
from depngram_torch.models.parser.token_features import (
    label_examples,
    tag_examples,
    tagged_features,
)
from depngram_torch.runtime.indexing import add_at, take

# Before any weight is learnt, an arc scores by the universal rules and by `dmv`'s log posterior.
RULE_PRIOR, DMV_PRIOR, DMV_FLOOR = 1.0, 0.3, 0.02
LEARNING_RATE, TEMPLATE_DROPOUT, MARGIN = 0.04, 0.4, 3.5
SMALLEST_GRADIENT = 0.003  # of an arc's score; most arcs are below it, and are skipped
TAGGER_FOLDS = 5
GIVEN_TAGS = 0.3  # the share of sentences that train with their own tags, not a tagger's


@dataclass(frozen=True)
class LinearParser:
    inventory: Inventory
    tagger: Classifier
    arc_weights: Tensor
    labeller: Classifier

    def tag_log_probs(self, batch: TokenBatch) -> Tensor:
        """[batch, n + 1, tags]."""
        scores = self.tagger.scores(tag_examples(batch)).unflatten(0, batch.tokens.shape)
        return self.inventory.tag_log_probs(scores, batch)

    def arc_scores(self, batch: TokenBatch, tags: Tensor) -> Tensor:
        """[batch, dependent, head]."""
        features = tagged_features(batch, tags, self.inventory.upos)
        return _arc_scores(self.arc_weights, batch, features, list(range(len(TEMPLATES))))[0]

    def label_scores(self, batch: TokenBatch, tags: Tensor, heads: Tensor) -> Tensor:
        """[batch, n + 1, labels]."""
        features = tagged_features(batch, tags, self.inventory.upos)
        return self.labeller.scores(label_examples(batch, features, heads)).unflatten(
            0, heads.shape
        )

    def tensors(self) -> dict[str, Tensor]:
        classifiers = numbered("tagger", self.tagger) | numbered("labeller", self.labeller)
        return classifiers | {"arc_weights": self.arc_weights}

    @classmethod
    def restore(cls, inventory: Inventory, tensors: Mapping[str, Tensor]) -> Self:
        tagger, labeller = (
            Classifier(*(part.cpu() for part in listed(name, tensors)))
            for name in ("tagger", "labeller")
        )
        return cls(inventory, tagger, tensors["arc_weights"].cpu(), labeller)


class LinearTrainer:
    """Fits a `LinearParser` to the sentences numbered `rows` of `text`.

    `copies` has a number for each tree, which it shares with those over the same words.
    """

    def __init__(
        self,
        text: EncodedText,
        rows: Tensor,
        copies: Tensor,
        given: Annotation,
        inventory: Inventory,
        generator: torch.Generator,
    ) -> None:
        self.given, self.inventory, self.generator = given, inventory, generator
        self.copies, self.words = copies, int(text.corpus.lengths[rows].sum())
        self.batches = text.batches(rows, min(max(self.words // 10, 40), 800))
        self.trees = [
            GivenTrees(batch.at(given.heads), batch.lengths, inventory.projective)
            for batch in self.batches
        ]
        self.tag_probs = torch.ones(len(given.tags), len(inventory.tags))  # by a tagger; see below

    def fit(self) -> tuple[LinearParser, Annotation]:
        """The parser; and the given trees as it completes them, with 0 in every other row."""
        tagger = self._fit_taggers()
        weights = self._fit_arcs()
        tags, heads, labels = (column.clamp(min=0) for column in self.given)
        for batch, trees in zip(self.batches, self.trees, strict=True):
            if (free := batch.mask & (trees.heads == MISSING)).any():
                every = list(range(len(TEMPLATES)))
                scores, _ = _arc_scores(weights, batch, self._features(batch, 1), every)
                heads[batch.tokens[free]] = trees.best_completion(scores)[free]
        parser = LinearParser(self.inventory, tagger, weights, self._fit_labeller(heads))
        for batch in self.batches:
            if (free := batch.mask & (batch.at(self.given.tags) == MISSING)).any():
                tags[batch.tokens[free]] = parser.tag_log_probs(batch).argmax(2)[free]
            if (free := batch.mask & (batch.at(self.given.labels) == MISSING)).any():
                scores = parser.label_scores(batch, batch.at(tags), batch.at(heads))
                labels[batch.tokens[free]] = scores.argmax(2)[free]
        return parser, Annotation(tags, heads, labels)

    def _fit_taggers(self) -> Classifier:
        """Also fills `tag_probs`, each sentence's by a tagger that did not see it.

        The arcs and labels train on tags drawn from those, and so learn how far to trust a tag.
        """
        batches, classes = self.batches, len(self.inventory.tags)
        examples = Examples.joined([tag_examples(b).where(b.mask.flatten()) for b in batches])
        tokens = torch.cat([batch.tokens[batch.mask] for batch in batches])
        lengths = torch.cat([batch.lengths for batch in batches])
        targets = take(self.given.tags, tokens)

        def fit(wanted: Tensor) -> Classifier:
            wanted = wanted & (targets != MISSING)
            return Classifier.fit(examples.where(wanted), targets[wanted], classes, self.generator)

        folds = TAGGER_FOLDS if self.words < 50_000 else 2
        first: dict[int, int] = {}
        copies = self.copies[torch.cat([batch.rows for batch in batches])].tolist()
        places = torch.tensor([first.setdefault(own, len(first)) for own in copies])
        fold_of = places.repeat_interleave(lengths) % folds
        for fold in fold_of.unique():
            held_out = fold_of == fold
            scores = fit(~held_out).scores(examples.where(held_out))
            self.tag_probs[tokens[held_out]] = scores.softmax(1)
        return fit(fold_of >= 0)

    def _features(self, batch: TokenBatch, share_given: float) -> dict[str, Tensor]:
        """With drawn tags; but `share_given` of the sentences keep those that they have."""
        probs, given = batch.at(self.tag_probs), batch.at(self.given.tags)
        drawn = probs.flatten(0, 1).multinomial(1, generator=self.generator).view(given.shape)
        keeps = torch.rand(len(given), 1, generator=self.generator) < share_given
        tags = given.where(keeps & (given != MISSING), drawn)
        return tagged_features(batch, tags, self.inventory.upos)

    def _fit_arcs(self) -> Tensor:
        """By Adagrad, with dropout of whole templates."""
        size = 1 << min(22, (self.words * min(self.words, 200)).bit_length())
        weights, gradient = torch.zeros(2, size)
        squares = torch.full((size,), 0.3)
        for _ in range(min(12, max(3, 150_000 // self.words))):
            for number in torch.randperm(len(self.batches), generator=self.generator).tolist():
                batch, features = (
                    self.batches[number],
                    self._features(self.batches[number], GIVEN_TAGS),
                )
                is_kept = torch.rand(len(TEMPLATES), generator=self.generator) >= TEMPLATE_DROPOUT
                scores, numbers = _arc_scores(
                    weights, batch, features, is_kept.nonzero()[:, 0].tolist()
                )
                with torch.enable_grad():
                    loss = self.trees[number].loss(scores.requires_grad_(), MARGIN).sum()
                    by_arc = torch.autograd.grad(loss, scores)[0].flatten()
                (arcs,) = (by_arc.abs() > SMALLEST_GRADIENT).nonzero(as_tuple=True)
                used = numbers.flatten(1).index_select(1, arcs).flatten().long()
                add_at(gradient, used, by_arc[arcs].repeat(len(numbers)))
                adagrad_step(weights, squares, used, take(gradient, used), LEARNING_RATE)
                gradient.index_fill_(0, used, 0)
        return weights.clone()

    def _fit_labeller(self, heads: Tensor) -> Classifier:
        examples, targets = [], []
        for share_given in (1, 0, 0) if self.words < 50_000 else (GIVEN_TAGS,):
            for batch in self.batches:
                labels = batch.at(self.given.labels).flatten()
                own = label_examples(batch, self._features(batch, share_given), batch.at(heads))
                examples.append(own.where(labels != MISSING))
                targets.append(labels[labels != MISSING])
        classes = len(self.inventory.labels)
        return Classifier.fit(
            Examples.joined(examples), torch.cat(targets), classes, self.generator
        )


def _arc_scores(
    weights: Tensor, batch: TokenBatch, features: dict[str, Tensor], templates: list[int]
) -> tuple[Tensor, Tensor]:
    """The scores by some templates, scaled as if by all; and the numbers of their weights."""
    dmv = batch.dmv_posteriors()
    numbers = weight_numbers(features, dmv, templates, len(weights))
    prior = RULE_PRIOR * plausibility(features["upos"]) + DMV_PRIOR * (dmv + DMV_FLOOR).log()
    return prior + take(weights, numbers).sum(0) * (len(TEMPLATES) / len(templates)), numbers
