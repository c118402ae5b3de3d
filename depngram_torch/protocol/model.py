"""What every trained model has: a score for a sentence, and a way to be stored."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, NoReturn, Self, TypeVar

import torch
from torch import Tensor

from depngram_torch.corpus.dataset import DefaultText
from depngram_torch.corpus.vocabulary import UNK, Vocabulary
from depngram_torch.corpus.word_ids import MARKERS, WordIds
from depngram_torch.counts.backoff import LN10
from depngram_torch.errors import UserError
from depngram_torch.protocol.abilities import OWNERS, missing_ability
from depngram_torch.text.preprocessing import Preprocessing, check_sentences
from depngram_torch.text.sentence import Sentence

Text = str | Sequence[str] | Sentence


@dataclass(frozen=True)
class ModelSettings:
    """The `model.*` keys. Each model adds its own, and checks them in `__post_init__`."""

    default_text: ClassVar[DefaultText] = "demo"  # what it trains on without `data.train`
    trees_join_text: ClassVar[bool] = True  # whether the words of `data.trees` are training text

    def length_limit(self) -> int | None:
        """The longest sentence that the model takes unless the user raises the limit."""
        return None

    def fixed_preprocessing(self, asked: Preprocessing) -> Preprocessing | None:
        """How the text must be read, if other models decide that. `asked` is from `data.*`."""
        return None

    def tuned_members(self) -> tuple[str, ...]:
        """The finished models whose weights are tuned on dev, so that it must be new to them."""
        return ()

    def check_trees(self, given: bool) -> None:
        """Raise if `data.trees` is given in vain, or is needed and missing."""
        if given:
            raise UserError(
                "This model does not learn from data.trees; leave that out, "
                "or use model=parser, syntactic, depngram or depngram_kn."
            )


S = TypeVar("S", bound=ModelSettings)


class TrainedModel(ABC, Generic[S]):
    """A model that scores sentences. A subclass writes `_log_probs`, `tensors` and `restore`.

    Anything more, such as parsing, is an ability that it inherits: see `abilities.py`.
    """

    kind: ClassVar[str]  # the value of `model=`
    # "entropy" where P(S) is not normalised over sentences, so that perplexity would mislead
    measure: ClassVar[Literal["perplexity", "entropy"]] = "perplexity"
    ignores_case: ClassVar[bool] = False  # whether it knows a word in any case
    refusals: ClassVar[Mapping[type, str]] = {}  # where it can say more than an ability's own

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

    def score(self, sentence: Text | bytes, bos: bool = True, eos: bool = True) -> float:
        """log10 of the probability of one sentence.

        Args:
            sentence: a string, or a list of words.
            bos: whether the first word follows `<s>`, or has no context.
            eos: whether `</s>` is scored after the last word.

        With both true, which every model allows, this is `log_probs` in log10; but a model that
        scores word by word gives a blank sentence the score of `</s>`, as KenLM does. Unlike in
        KenLM, `<s>` and `</s>` around the text are removed, and inside it they are unknown words.

        >>> from depngram_torch import train
        >>> model = train(["a dog barks", "a cat"], "kneser_ney", data={"holdout": 0})
        >>> round(model.score("a cat"), 3), round(model.score("a cat", bos=False, eos=False), 3)
        (-0.657, -1.255)
        """
        if not (bos and eos):
            raise missing_ability(self, OWNERS["start"])
        return float(self.log_probs([decode_bytes(sentence)])[0]) / LN10

    def __contains__(self, word: str | bytes) -> bool:
        """Whether the model knows the word. It knows `<s>` and `</s>`, and not `<unk>`."""
        return self.word_id(decode_bytes(word)) > UNK

    @property
    def token_id(self) -> Callable[[str], int]:
        """From a preprocessed word to its id. A model that reads the spelling of unknown words
        gives them ids of its own, from `FIRST_UNKNOWN` down; their column is still `UNK`."""
        return self.vocabulary.id

    def word_id(self, word: str) -> int:
        """The `token_id` of a word as typed, of `<s>` or of `</s>`; or `DROPPED`."""
        try:
            return self.vocabulary.id(word) or MARKERS.get(word) or self._word_ids[word]
        except TypeError:
            raise UserError(f"A word is a string, not {word!r:.60}.") from None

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

    @abstractmethod
    def _log_probs(self, sentences: list[Sentence]) -> Tensor:
        """ln P(S) of sentences that the model takes, in order."""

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

    @cached_property
    def _word_ids(self) -> WordIds:
        return WordIds(self.token_id, self.preprocessing)

    def __getstate__(self) -> dict[str, Any]:
        # A scorer holds views of memory, which cannot be pickled or copied.
        return {k: v for k, v in vars(self).items() if k not in ("word_scorer", "_word_ids")}

    if not TYPE_CHECKING:  # a type checker would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            """Refuse the names of an ability that this model lacks; a method, once it is called."""
            if name not in OWNERS or isinstance(self, OWNERS[name]):
                return object.__getattribute__(self, name)

            def refuse(*_: Any, **__: Any) -> NoReturn:
                raise missing_ability(self, OWNERS[name])

            return refuse if callable(getattr(OWNERS[name], name)) else refuse()


@dataclass(frozen=True)
class Stored(Generic[S]):
    """A saved model's parts, with the tensors already on their device."""

    settings: S
    vocabulary: Vocabulary
    preprocessing: Preprocessing
    tensors: dict[str, Tensor]
    strings: dict[str, list[str]]


def decode_bytes(given: Any) -> Any:
    """KenLM takes bytes too. They are read as the words of an ARPA file are."""
    return given.decode("utf-8", "backslashreplace") if isinstance(given, bytes) else given
