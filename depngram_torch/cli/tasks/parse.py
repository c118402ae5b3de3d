"""The best tree of each sentence, as CoNLL-U, indented text or a page of arc diagrams."""

from dataclasses import dataclass

from depngram_torch.cli.output import results
from depngram_torch.cli.request import Request
from depngram_torch.models.base import Decode
from depngram_torch.tasks.parse import Format, write_parses


@dataclass(frozen=True)
class Options:
    format: Format | None = None  # CoNLL-U, or text for a model that has no tree
    decode: Decode = "viterbi"


def run(options: Options, request: Request) -> int:
    chunks = request.chunks()
    with results(request.output) as out:
        too_long = write_parses(
            request.model, chunks, out, request.source, options.format, options.decode
        )
    return 1 if too_long else 0
