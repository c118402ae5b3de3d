"""The ability to draw sentences."""

from abc import abstractmethod
from collections.abc import Iterator

from depngram_torch.errors import UserError
from depngram_torch.protocol.abilities import ability
from depngram_torch.protocol.model import S, TrainedModel

# An endless iterator of (the word ids of the accepted samples, the number tried).
Draws = Iterator[tuple[list[list[int]], int]]

HOPELESS_DRAWS = 4000  # failures in a row, after which sampling gives up


@ability("cannot draw sentences; train one with model=depngram.")
class Sampling(TrainedModel[S]):
    """Draws sentences. A model writes `_draws`."""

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

    @abstractmethod
    def _draws(self, seed: int, max_length: int) -> Draws:
        """Samples in batches. One of over `max_length` words is not accepted."""
