"""The abilities to give a sentence's structure: a tree, several trees, or undirected links."""

import math
from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import ClassVar, Literal

from depngram_torch.corpus.keeping import as_given, complete_tree, guides_parse, kept_columns
from depngram_torch.corpus.treebank import sentence_of
from depngram_torch.errors import UserError
from depngram_torch.protocol.abilities import ability, require
from depngram_torch.protocol.model import S, Text, TrainedModel
from depngram_torch.settings import at_least
from depngram_torch.text.preprocessing import check_sentences
from depngram_torch.text.sentence import Linkage, Sentence, Tree

Decode = Literal["viterbi", "mbr"]


@ability("cannot give a tree; train one with model=depngram.")
class Parsing(TrainedModel[S]):
    """Gives each sentence a tree. A model writes `_parse`."""

    default_decode: ClassVar[Decode] = "viterbi"  # what `parse` does unless it is told
    # Whether marks guide the parse, so that attachment leaves them out only of the score.
    keeps_punctuation: ClassVar[bool] = False

    def parse(
        self,
        sentences: Sequence[Text | Tree],
        decode: Decode | None = None,
        keep: bool | Collection[str] = False,
    ) -> list[Tree]:
        """Find each sentence's best tree.

        Args:
            sentences: each a string or a list of words.
            decode: "viterbi" for the likeliest tree, "mbr" for the most correct heads expected.
                None is the model's own choice, `default_decode`.
            keep: whether to keep all that a `Tree` comes with, and find only the rest; or the
                columns to keep, as in `task=parse`. A missing head is None, and all else "_".

        Returns:
            One `Tree` a sentence. It has no heads where `log_probs` is -inf or nan.

        >>> import depngram_torch
        >>> model = depngram_torch.train(["dogs bark"], direction="left", iterations=1)
        >>> model.parse(["dogs bark"])[0].heads
        [2, 0]
        >>> model = depngram_torch.train(["dogs bark"], iterations=1)
        >>> (tree,) = model.parse(["dogs bark"])
        >>> tree.heads = [None, 1]
        >>> model.parse([tree], keep=True)[0].heads
        [0, 1]
        """
        decode = self.default_decode if decode is None else decode
        if decode not in ("viterbi", "mbr"):
            raise UserError(f"decode={decode} is unknown; use viterbi or mbr.")
        check_sentences(sentences)
        read = self.read(
            [
                sentence_of(given, number, self.preprocessing) if isinstance(given, Tree) else given
                for number, given in enumerate(sentences, 1)
            ]
        )
        taken = [sentence for sentence in read if self.takes(sentence)]
        columns, tag_column = kept_columns(keep), self.preprocessing.tag_column
        given = [as_given(sentence, columns, tag_column) for sentence in taken] if keep else taken
        if guides_parse(columns, tag_column):
            found = require(self, KeepingLinks)._parse_around(given, decode)
        else:
            found = self._parse(given, decode)
        parsed = map(complete_tree, found, given) if keep else iter(found)
        return [next(parsed) if self.takes(s) else _unparsed(s) for s in read]

    @abstractmethod
    def _parse(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        """A tree for each of these sentences, all of which the model takes."""


@ability("cannot parse around given links; train one with model=parser or model=dmv.")
class KeepingLinks(Parsing[S]):
    """Parses with `keep=True`. A model writes `_parse_around`."""

    @abstractmethod
    def _parse_around(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        """For each sentence, the best of the model's trees that keep the most `given_heads`.

        The given tags and labels, and any given heads that it lost, are put in afterwards.
        """


@ability("cannot list several trees; train one with model=depngram.")
class ListingTrees(Parsing[S]):
    """Ranks a sentence's trees. A model writes `_best_parses`."""

    def best_parses(self, sentences: Sequence[Text], top: int) -> list[list[Tree]]:
        """Find each sentence's `top` likeliest trees.

        Returns:
            For each sentence, its trees, the likeliest first: fewer if it has fewer, and none
            where `log_probs` is -inf or nan.

        >>> import depngram_torch
        >>> model = depngram_torch.train(["dogs bark"], iterations=1)
        >>> sorted(tree.heads for tree in model.best_parses(["dogs bark"], top=5)[0])
        [[0, 1], [2, 0]]
        """
        at_least("top", top, 1)
        read = self.read(sentences)
        found = iter(self._best_parses([s for s in read if self.takes(s)], top))
        return [next(found) if self.takes(s) else [] for s in read]

    @abstractmethod
    def _best_parses(self, sentences: list[Sentence], top: int) -> list[list[Tree]]: ...


@ability("cannot draw trees; train one with model=depngram.")
class DrawingTrees(Parsing[S]):
    """Samples a sentence's trees. A model writes `_sample_parses`."""

    def sample_parses(
        self, sentences: Sequence[Text], count: int, seed: int = 0
    ) -> list[list[Tree]]:
        """Draw `count` trees for each sentence, independently, from P(tree | S).

        Returns:
            For each sentence, its trees; none where `log_probs` is -inf or nan.

        >>> import depngram_torch
        >>> model = depngram_torch.train(["dogs bark"], direction="left", iterations=1)
        >>> [tree.heads for tree in model.sample_parses(["dogs bark"], count=2)[0]]
        [[2, 0], [2, 0]]
        """
        at_least("count", count, 1)
        read = self.read(sentences)
        found = iter(self._sample_parses([s for s in read if self.takes(s)], count, seed))
        return [next(found) if self.takes(s) else [] for s in read]

    @abstractmethod
    def _sample_parses(
        self, sentences: list[Sentence], count: int, seed: int
    ) -> list[list[Tree]]: ...


@ability("cannot draw undirected links; train one with model=headword.")
class Linking(TrainedModel[S]):
    """Has undirected links in place of a tree."""

    @abstractmethod
    def link(self, sentences: Sequence[Text]) -> list[Linkage]:
        """Each sentence's links."""


def _unparsed(sentence: Sentence) -> Tree:
    score = math.nan if sentence.tokens else -math.inf
    return Tree(sentence.words, [], score, score)
