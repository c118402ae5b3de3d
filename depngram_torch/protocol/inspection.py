"""The abilities to show what a model has learnt."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

from depngram_torch.errors import UserError
from depngram_torch.protocol.abilities import ability
from depngram_torch.protocol.model import S, Text, TrainedModel
from depngram_torch.text.sentence import Sentence

Side = Literal["left", "right"]


@dataclass(frozen=True)
class Pattern:
    """One dependency N-gram. `words[0]` depends on `words[1]`, which depends on `words[2]`..."""

    words: tuple[str, ...]
    sides: tuple[Side, ...]  # where each word but the last stands, seen from its head
    probability: float  # p(words[0] | the rest), as the model scores it


@ability("cannot list a head's dependents; train one with model=depngram.")
class ListingDependents(TrainedModel[S]):
    @abstractmethod
    def dependents(self, head: str | None, side: Side) -> Tensor | None:
        """[vocabulary]: p(word | head, side), where the entry for `</s>` is the stop.

        `head=None` is the root, whose side is ignored. None if nothing may stand on that side.
        """


@ability("cannot list dependency patterns; train one with model=depngram.")
class ListingPatterns(TrainedModel[S]):
    @abstractmethod
    def patterns(self, phrase: Text) -> list[Pattern]:
        """Every dependency N-gram over the words of `phrase`, the likeliest first.

        Each has `words`, from the dependent up; their `sides` of their heads; and a `probability`.
        """

    def _read_phrase(self, phrase: Text) -> Sentence:
        (sentence,) = self.read([phrase])
        if len(sentence) < 2 or not self.takes(sentence):
            raise UserError(f"phrase= needs from 2 to {self.length_limit} words.")
        return sentence


@ability("cannot list word classes; train one with model=dmv.")
class ListingClasses(TrainedModel[S]):
    @abstractmethod
    def word_classes(self, top: int = 10) -> list[dict[str, Any]]:
        """The word classes that the model induced, each with its `top` commonest words."""
