"""Sentences drawn from the model, one a line."""

from dataclasses import dataclass

from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.sampling import Sampling
from depngram_torch.settings import at_least
from depngram_torch.tasks.request import Request, results

MAX_LENGTH = 100


@dataclass(frozen=True)
class Options:
    count: int = 10
    max_length: int | None = None  # a longer draw, which might never end, is drawn again

    def __post_init__(self) -> None:
        at_least("count", self.count, 1)
        at_least("max_length", self.max_length, 1)


def run(options: Options, request: Request) -> int:
    model = require(request.model, Sampling)
    sentences = model.sample(options.count, request.seed, options.max_length or MAX_LENGTH)
    with results(request.output) as out:
        out.writelines(model.preprocessing.joined(words) + "\n" for words in sentences)
    return 0
