"""ln P(S), one line for each line of input."""

from dataclasses import dataclass

from depngram_torch.cli.output import results
from depngram_torch.cli.request import Request
from depngram_torch.tasks.score import write_scores


@dataclass(frozen=True)
class Options:
    pass


def run(options: Options, request: Request) -> int:
    chunks = request.chunks()
    with results(request.output) as out:
        return 1 if write_scores(request.model, chunks, out, request.source) else 0
