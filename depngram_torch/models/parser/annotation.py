"""The given tags, heads and labels as numbers, and the sets that they are drawn from."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple, Self

import torch
from torch import Tensor

from depngram_torch.counts.table import listed, numbered
from depngram_torch.models.parser.encoding import EncodedText, TokenBatch
from depngram_torch.models.parser.universal import UPOS
from depngram_torch.models.parser.validity import RELATIONS, Rules
from depngram_torch.text.sentence import NO_HEAD, Sentence, is_root_label

MISSING = NO_HEAD  # also a tag or label that is not given
GUESSED = -1  # in place of a tag's universal tag: go by `dmv`'s roles
FEWEST_TAGS = 200  # or half the words; fewer would say too little about the arcs
MARK, WORD, ROOT_WORD = range(3)  # the kinds of token, each with its own tags and labels
RULED_OUT = -1e4  # the score of a tag or label that a kind of token never has


class Annotation(NamedTuple):
    """For each row of a text's tables, or each position of a batch; `MISSING` where not given."""

    tags: Tensor
    heads: Tensor
    labels: Tensor

    def of_batch(self, batch: TokenBatch) -> "Annotation":
        return Annotation(*map(batch.at, self))


@dataclass(frozen=True)
class Inventory:
    """What a draft may have: the tag set, the label set and the kind of tree. On the CPU."""

    tags: list[str]
    labels: list[str]
    possible_tags: Tensor  # [kinds of token, tags]
    possible_labels: Tensor  # [kinds of token, labels]
    upos: Tensor  # [tags]: the nearest universal tag, or `GUESSED`
    projective: bool
    rules: Rules | None = None  # if any labels are UD's

    @classmethod
    def of_trees(cls, trees: Sequence[Sentence], text: EncodedText, projective: bool) -> Self:
        """`trees` are the first sentences of `text`.

        A kind of token that has no given tag or label gets the one that `dmv` would write.
        """
        tags, heads, labels = _columns(trees)
        own = slice(2, 2 + len(tags))
        kinds = text.is_word[own].long().tolist()
        label_kinds = [ROOT_WORD if head == 0 else k for head, k in zip(heads, kinds, strict=True)]
        tag_sets = _seen_by_kind(kinds, tags, ["PUNCT", "X"])
        label_sets = _seen_by_kind(label_kinds, labels, ["punct", "dep", "root"])
        # A corrected head may have left a label behind that no longer fits.
        if roots := set(filter(is_root_label, set.union(*label_sets))):
            marks, words = (own - roots for own in label_sets[:ROOT_WORD])
            label_sets = [marks or {"punct"}, words or {"dep"}, roots]
        tag_set, label_set = (sorted(set.union(*sets)) for sets in (tag_sets, label_sets))

        numbers = number_values(tags, tag_set)[2:]
        guesses = torch.zeros(len(tag_set) + 1, len(UPOS))  # `MISSING` adds to the last row
        guesses.index_put_((numbers, text.guessed_upos[own]), torch.tensor(1.0), accumulate=True)
        nearest = zip(tag_set, guesses.argmax(1).tolist(), strict=False)
        upos = torch.tensor([GUESSED if tag == "X" else UPOS.get(tag, n) for tag, n in nearest])
        if (numbers != MISSING)[text.is_word[own]].sum() < min(FEWEST_TAGS, sum(kinds) / 2):
            upos.fill_(GUESSED)
        inventory = cls(
            tag_set,
            label_set,
            torch.tensor([[tag in seen for tag in tag_set] for seen in tag_sets]),
            torch.tensor([[label in seen for label in label_set] for seen in label_sets]),
            upos,
            projective,
        )
        return replace(inventory, rules=inventory._find_rules(trees, text))

    def _find_rules(self, trees: Sequence[Sentence], text: EncodedText) -> Rules | None:
        if not {label.partition(":")[0] for label in self.labels} & set(RELATIONS.split()):
            return None
        rules = Rules.of_ud(self.tags, self.labels)
        given = self.annotation([replace(tree, tags=_external_tags(tree)) for tree in trees])
        for batch in text.batches(torch.arange(len(trees)), 2000):
            rules = rules.relaxed_by(*given.of_batch(batch))
        return rules

    def tensors(self) -> dict[str, Tensor]:
        tables = {f"inventory.{k}": v for k, v in vars(self).items() if isinstance(v, Tensor)}
        return tables | numbered("inventory.rules", self.rules or ())

    @classmethod
    def restore(
        cls, strings: Mapping[str, list[str]], tensors: Mapping[str, Tensor], projective: bool
    ) -> Self:
        names = ("possible_tags", "possible_labels", "upos")
        own = {name: tensors[f"inventory.{name}"].cpu() for name in names}
        tables = [table.cpu() for table in listed("inventory.rules", tensors)]
        rules = Rules(*tables) if tables else None
        return cls(strings["tags"], strings["labels"], **own, projective=projective, rules=rules)

    def annotation(self, sentences: Sequence[Sentence]) -> Annotation:
        """What the first sentences of a text come with. A tag or label of no set is `MISSING`."""
        tags, heads, labels = _columns(sentences)
        known = set(self.labels)
        labels = [label if label in known else label.partition(":")[0] for label in labels]
        return Annotation(
            number_values(tags, self.tags),
            torch.tensor([MISSING, MISSING, *heads]),
            number_values(labels, self.labels),
        )

    def tag_log_probs(self, scores: Tensor, batch: TokenBatch) -> Tensor:
        """[batch, n + 1, tags] scores, normalised over the tags that each token can have."""
        possible = self.possible_tags[batch.at(batch.text.is_word).long()]
        return scores.masked_fill(~possible.to(scores.device), RULED_OUT).log_softmax(-1)

    def label_log_probs(self, scores: Tensor, batch: TokenBatch, heads: Tensor) -> Tensor:
        """The same for [batch, n + 1, k, labels], where each token has k `heads`."""
        kinds = batch.at(batch.text.is_word).long()[..., None].where(heads != 0, ROOT_WORD)
        possible = self.possible_labels[kinds]
        return scores.masked_fill(~possible.to(scores.device), RULED_OUT).log_softmax(-1)

    def without_stale_labels(self, given: Annotation, is_word: Tensor) -> Annotation:
        """Less the labels that their token cannot have, such as `root` under another word."""
        kinds = is_word[: len(given.heads)].long().where(given.heads != 0, ROOT_WORD)
        fits = self.possible_labels[kinds, given.labels]
        return given._replace(labels=given.labels.where(fits, MISSING))


def external_tag(features: str) -> str | None:
    """The tag that a word acts as, if its FEATS say so: `ExtPos=ADV` on "of" in "of course"."""
    found = re.search(r"(?:^|\|)ExtPos=(\w+)", features)
    return found[1] if found else None


def _external_tags(tree: Sentence) -> list[str] | None:
    if not (tree.tags and tree.features):
        return tree.tags
    return [external_tag(own) or tag for own, tag in zip(tree.features, tree.tags, strict=True)]


def _columns(sentences: Sequence[Sentence]) -> tuple[list[str], list[int], list[str]]:
    """The tags, heads and labels of all their tokens."""
    return (
        list(chain.from_iterable(s.tags or "_" * len(s) for s in sentences)),
        list(chain.from_iterable(s.given_heads for s in sentences)),
        list(chain.from_iterable(s.labels or "_" * len(s) for s in sentences)),
    )


def _seen_by_kind(kinds: list[int], values: list[str], defaults: list[str]) -> list[set[str]]:
    pairs = set(zip(kinds, values, strict=True))
    return [
        {value for own, value in pairs if own == kind and value != "_"} or {default}
        for kind, default in enumerate(defaults)
    ]


def number_values(values: Iterable[str], names: list[str]) -> Tensor:
    """Each token's place in `names`, after the two rows that come first in a text's tables."""
    numbers = {name: number for number, name in enumerate(names)}
    return torch.tensor([MISSING, MISSING, *(numbers.get(value, MISSING) for value in values)])


def name_values(numbers: Tensor, names: list[str]) -> list[list[str]]:
    """Each sentence's names, from [batch, n + 1] numbers: with the padding, but not the root."""
    return [[names[number] for number in row] for row in numbers[:, 1:].tolist()]
