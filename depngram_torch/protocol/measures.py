"""The ability to measure the work of parsing, word by word."""

from abc import abstractmethod

from torch import Tensor

from depngram_torch.protocol.abilities import ability
from depngram_torch.protocol.model import S, TrainedModel
from depngram_torch.text.sentence import Sentence

STACK_MEASURES = ("storage", "integration", "reanalysis")


@ability("has no stack, so no storage, integration or reanalysis; train one with model=syntactic.")
class MeasuringStack(TrainedModel[S]):
    """Has a belief about a parser's stack after each word. A model writes `_stack_measures`."""

    @abstractmethod
    def _stack_measures(self, sentences: list[Sentence]) -> Tensor:
        """[tokens, `STACK_MEASURES`], for each sentence's words and then its `</s>`, end to end."""
