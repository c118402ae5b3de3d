"""The protocol that every model follows."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

import torch
from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.models.kenlm_methods import KenlmMethods
from depngram_torch.models.word_by_word import Draws, Text
from depngram_torch.settings import at_least
from depngram_torch.text.preprocessing import Preprocessing, check_sentences
from depngram_torch.text.sentence import Linkage, Sentence, Tree
from depngram_torch.text.vocabulary import Vocabulary

Decode = Literal["viterbi", "mbr"]
Side = Literal["left", "right"]

HOPELESS_DRAWS = 4000  # failures in a row, after which sampling gives up


@dataclass(frozen=True)
class ModelSettings:
    """The `model.*` keys. Each model adds its own, and checks them in `__post_init__`."""

    def length_limit(self) -> int | None:
        """The longest sentence that the model takes unless the user raises the limit."""
        return None


@dataclass(frozen=True)
class Pattern:
    """One dependency N-gram. `words[0]` depends on `words[1]`, which depends on `words[2]`..."""

    words: tuple[str, ...]
    sides: tuple[Side, ...]  # where each word but the last stands, seen from its head
    probability: float  # p(words[0] | the rest), as the model scores it


S = TypeVar("S", bound=ModelSettings)


class LanguageModel(KenlmMethods, Generic[S]):
    """A trained model. Subclasses write `_log_probs`, the two storage methods, and any task."""

    kind: ClassVar[str]  # the value of `model=`
    # "entropy" where P(S) is not normalised over sentences, so that perplexity would mislead
    measure: ClassVar[Literal["perplexity", "entropy"]] = "perplexity"
    default_decode: ClassVar[Decode] = "viterbi"  # what `parse` does unless it is told
    # Whether marks guide the parse, so that attachment leaves them out only of the score.
    keeps_punctuation: ClassVar[bool] = False

    def __init__(self, settings: S, vocabulary: Vocabulary, preprocessing: Preprocessing) -> None:
        self.settings = settings
        self.vocabulary = vocabulary
        self.preprocessing = preprocessing
        self.length_limit = settings.length_limit()

    def log_probs(self, sentences: Sequence[Text]) -> Tensor:
        """Score a list of sentences, each a string or a list of words.

        Returns:
            [sentences] of ln P(S), in float64 on the CPU: -inf for a sentence that is blank or
            impossible, and nan for one past `length_limit`.

        >>> import depngram_torch
        >>> model = depngram_torch.train(["the dog barks", "dogs bark"], iterations=1)
        >>> model.log_probs(["dogs bark", ""]).isfinite().tolist()
        [True, False]
        """
        read = self.read(sentences)
        scores = torch.tensor([math.nan if s else -math.inf for s in read], dtype=torch.float64)
        rows = [row for row, sentence in enumerate(read) if self.takes(sentence)]
        if rows:
            with torch.no_grad():
                scores[rows] = self._log_probs([read[row] for row in rows]).to(scores)
        return scores

    def parse(self, sentences: Sequence[Text], decode: Decode | None = None) -> list[Tree]:
        """Find each sentence's best tree.

        Args:
            sentences: each a string or a list of words.
            decode: "viterbi" for the likeliest tree, "mbr" for the most correct heads expected.
                None is the model's own choice, `default_decode`.

        Returns:
            One `Tree` a sentence. It has no heads where `log_probs` is -inf or nan.

        >>> import depngram_torch
        >>> model = depngram_torch.train(["dogs bark"], direction="left", iterations=1)
        >>> model.parse(["dogs bark"])[0].heads
        [2, 0]
        """
        decode = self.default_decode if decode is None else decode
        if decode not in ("viterbi", "mbr"):
            raise UserError(f"decode={decode} is unknown; use viterbi or mbr.")
        read = self.read(sentences)
        parsed = iter(self._parse([sentence for sentence in read if self.takes(sentence)], decode))
        return [next(parsed) if self.takes(s) else _unparsed(s) for s in read]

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

    def link(self, sentences: Sequence[Text]) -> list[Linkage]:
        """Undirected links, from a model that has them in place of a tree."""
        raise self.cannot("draw undirected links", "headword")

    def sample(self, count: int, seed: int = 0, max_length: int = 100) -> list[list[str]]:
        """Sentences drawn from the model; a draw that passes `max_length` words is redrawn."""
        drawn: list[list[int]] = []
        rounds, failures = self._draws(seed, max_length), 0
        while len(drawn) < count:
            kept, tried = next(rounds)
            failures = 0 if kept else failures + tried
            if failures >= HOPELESS_DRAWS:
                raise UserError(
                    f"None of {failures} draws had 1 to {max_length} words; raise max_length."
                )
            drawn += kept
        return [[self.vocabulary.words[word] for word in words] for words in drawn[:count]]

    def dependents(self, head: str | None, side: Side) -> Tensor | None:
        """[vocabulary]: p(word | head, side), where the entry for `</s>` is the stop.

        `head=None` is the root, whose side is ignored. None if nothing may stand on that side.
        """
        raise self.cannot("list a head's dependents", "depngram")

    def patterns(self, phrase: Text) -> list[Pattern]:
        """Every dependency N-gram over the words of `phrase`, the likeliest first."""
        raise self.cannot("list dependency patterns", "depngram")

    @property
    def has_zeros(self) -> bool:
        """Whether plain perplexity is usually infinite, so that `perplexity_report` replaces it."""
        return False

    def perplexity_report(self, sentences: Sequence[Text]) -> dict[str, Any]:
        """Perplexity over the tokens whose probability is not zero, and how many were left out."""
        raise self.cannot("leave out words of probability zero", "kneser_ney")

    def summary(self) -> dict[str, Any]:
        """Facts for `metrics.json`: `parameters`, and `weights` if the model tuned any."""
        floats = (t for t in self.tensors().values() if t.is_floating_point())
        return {"parameters": sum(tensor.numel() for tensor in floats)}

    def read(self, sentences: Sequence[Text]) -> list[Sentence]:
        """Apply the model's own preprocessing."""
        check_sentences(sentences)
        return [s if isinstance(s, Sentence) else self.preprocessing.sentence(s) for s in sentences]

    def takes(self, sentence: Sentence) -> bool:
        return 0 < len(sentence.tokens) <= (self.length_limit or math.inf)

    def cannot(self, action: str, instead: str) -> UserError:
        return UserError(f"A {self.kind} model cannot {action}; train one with model={instead}.")

    @abstractmethod
    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        """ln P(S) of sentences that the model takes, in order."""

    def _parse(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        raise self.cannot("give a tree", "depngram")

    def _best_parses(self, sentences: list[Sentence], top: int) -> list[list[Tree]]:
        raise self.cannot("list several trees", "depngram")

    def _sample_parses(self, sentences: list[Sentence], count: int, seed: int) -> list[list[Tree]]:
        raise self.cannot("draw trees", "depngram")

    def _draws(self, seed: int, max_length: int) -> Draws:
        if not self.scores_word_by_word:
            raise self.cannot("draw sentences", "depngram")
        return self._draws_word_by_word(seed, max_length)

    @abstractmethod
    def tensors(self) -> dict[str, Tensor]:
        """All the numbers to store."""

    def strings(self) -> dict[str, list[str]]:
        """Any word lists to store beside the vocabulary, such as tags or labels."""
        return {}

    @classmethod
    @abstractmethod
    def restore(cls, stored: "Stored[S]") -> Self:
        """Rebuild the model from what was stored."""


@dataclass(frozen=True)
class Stored(Generic[S]):
    """A saved model's parts, with the tensors already on their device."""

    settings: S
    vocabulary: Vocabulary
    preprocessing: Preprocessing
    tensors: dict[str, Tensor]
    strings: dict[str, list[str]]


def _unparsed(sentence: Sentence) -> Tree:
    score = math.nan if sentence.tokens else -math.inf
    return Tree(sentence.words, [], score, score)
