"""FEATS, XPOS and lemmas, in that order, for words that have their tags and their tree."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor

from depngram_torch.counts.table import listed, numbered
from depngram_torch.learning.classifier import Examples
from depngram_torch.learning.state import add_prefix, select_prefix
from depngram_torch.models.parser.annotation import (
    MISSING,
    Annotation,
    Inventory,
    external_tag,
    name_values,
    number_values,
)
from depngram_torch.models.parser.column_tagger import ColumnTagger
from depngram_torch.models.parser.encoding import EncodedText, TokenBatch
from depngram_torch.models.parser.lemmatizer import Lemmatizer, Word
from depngram_torch.models.parser.token_features import morphology_examples
from depngram_torch.models.parser.validity import PENALTY
from depngram_torch.models.parser.vectors import WordVectors
from depngram_torch.runtime.indexing import take
from depngram_torch.text.sentence import Sentence, Tree

COLUMNS = ("features", "xpos")  # as `Sentence` and `Tree` name them; the second reads the first
BATCH_WORDS = 2000


class Morphology:
    """The trained models of those columns that the trees had. On the CPU."""

    def __init__(
        self,
        inventory: Inventory,
        vectors: WordVectors,
        strings: Mapping[str, list[str]],
        tensors: Mapping[str, Tensor],
    ) -> None:
        self.inventory, self.tensors = inventory, dict(tensors)
        self.strings = {name: strings[name] for name in (*COLUMNS, "lemmas") if name in strings}
        self.taggers = {
            column: ColumnTagger.restore(strings[column], own)
            for column in COLUMNS
            if (own := select_prefix(column, tensors))
        }
        learnt = [own.cpu() for own in listed("lemmas", tensors)]
        self.lemmatizer = Lemmatizer(strings["lemmas"], vectors, learnt) if learnt else None

    def tag(self, batch: TokenBatch, tree: Annotation) -> dict[str, list[list[str]]]:
        """For each column, each sentence's values; with its padding, but without the root."""
        columns, words = {}, _as_rows(tree)
        evidence: list[Tensor] = []
        for column, tagger in self.taggers.items():
            examples = morphology_examples(batch, tree, self.inventory.upos, evidence)
            scores = tagger.scores(examples, words)
            if column == "features":
                scores += take(self._penalties, words.labels)
            numbers = scores.argmax(1).view(tree.tags.shape)
            columns[column] = name_values(numbers, tagger.values)
            evidence = [numbers]
        return columns

    @cached_property
    def _penalties(self) -> Tensor:
        """[labels, values of FEATS]: for an `ExtPos` that does not fit the label, as a tag must."""
        tags, rules = self.inventory.tags, self.inventory.rules
        penalties = torch.zeros(len(self.inventory.labels), len(self.strings["features"]))
        for number, tag in enumerate(map(external_tag, self.strings["features"])):
            if rules and tag in tags:
                penalties[:, number] = PENALTY * -rules.tags[:, tags.index(tag)].float()
        return penalties

    def add_lemmas(self, trees: Sequence[Tree]) -> None:
        if self.lemmatizer:
            words = [_words(tree, tree.tags or []) for tree in trees]
            lemmas = self.lemmatizer.lemmatize(chain.from_iterable(words))
            for tree, own in zip(trees, words, strict=True):
                tree.lemmas = [lemmas[word] for word in own]


class GivenMorphology:
    """The three columns of `trees`, which are the first sentences of `text`.

    `completed` has a tag, a head and a label for each of their words.
    """

    def __init__(
        self,
        trees: Sequence[Sentence],
        text: EncodedText,
        completed: Annotation,
        inventory: Inventory,
    ) -> None:
        self.trees, self.text, self.completed, self.inventory = trees, text, completed, inventory
        self.cells = {column: list(_cells(trees, column)) for column in COLUMNS}
        tags = (inventory.tags[tag] for tag in completed.tags[2:].tolist())
        words = chain.from_iterable(_words(s, [next(tags) for _ in s.words]) for s in trees)
        pairs = zip(words, _cells(trees, "lemmas"), strict=True)
        self.lemmas = [(word, lemma) for word, lemma in pairs if lemma]

    def strings(self) -> dict[str, list[str]]:
        """Each column's values, and the dictionary of lemmas; the commonest first."""
        entries = [f"{word.spelling}\t{word.tag}\t{lemma}" for word, lemma in self.lemmas]
        return {
            name: [value for value, _ in Counter(filter(None, cells)).most_common()]
            for name, cells in (self.cells | {"lemmas": entries}).items()
            if any(cells)
        }

    def fit(self, vectors: WordVectors, generator: torch.Generator) -> dict[str, Tensor]:
        """The tensors of a `Morphology`."""
        strings = self.strings()
        tensors: dict[str, Tensor] = {}
        evidence: list[Tensor] = []
        batches = self.text.batches(torch.arange(len(self.trees)), BATCH_WORDS)
        trees = [self.completed.of_batch(batch) for batch in batches]
        rows = torch.cat([batch.tokens.flatten() for batch in batches])
        starts = torch.tensor([0, *(tree.tags.numel() for tree in trees)]).cumsum(0).tolist()
        words = Annotation(*map(torch.cat, zip(*map(_as_rows, trees, starts), strict=True)))
        for column in filter(strings.__contains__, COLUMNS):
            numbers, upos = number_values(self.cells[column], strings[column]), self.inventory.upos
            examples = Examples.joined(
                [
                    morphology_examples(batch, tree, upos, [batch.at(own) for own in evidence])
                    for batch, tree in zip(batches, trees, strict=True)
                ]
            )
            tagger = ColumnTagger.fit(
                strings[column], numbers[rows], examples, words, self.inventory, generator
            )
            tensors |= add_prefix(column, tagger.tensors())
            evidence = [numbers]
        if self.lemmas:
            lemmatizer = Lemmatizer(strings["lemmas"], vectors)
            tensors |= numbered("lemmas", lemmatizer.fit(list(dict.fromkeys(self.lemmas))))
        return tensors


def _cells(trees: Sequence[Sentence], column: str) -> Iterator[str]:
    """Each word's cell, or "" if it is not given. A tagged word's FEATS may be given as "_"."""
    for tree in trees:
        cells, tags = getattr(tree, column) or [""] * len(tree), tree.tags or "_" * len(tree)
        for cell, tag in zip(cells, tags, strict=True):
            yield cell if cell != "_" or (column == "features" and tag != "_") else ""


def _words(sentence: Sentence | Tree, tags: list[str]) -> list[Word]:
    columns = zip(sentence.words, tags, sentence.features or "_" * len(tags), strict=True)
    return [Word(*own, is_first=not place) for place, own in enumerate(columns)]


def _as_rows(tree: Annotation, start: int = 0) -> Annotation:
    """A batch's positions as rows from `start`. The root's word has a `MISSING` head."""
    sentences, positions = tree.heads.shape
    heads = start + tree.heads + positions * torch.arange(sentences)[:, None]
    heads = heads.where(tree.heads > 0, MISSING)
    return Annotation(tree.tags.flatten(), heads.flatten(), tree.labels.flatten())
