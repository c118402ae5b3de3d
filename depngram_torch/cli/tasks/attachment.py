"""Attachment accuracy against a treebank, as JSON."""

import json
from dataclasses import asdict, dataclass

from depngram_torch.cli.output import results
from depngram_torch.cli.request import Request
from depngram_torch.models.base import Decode
from depngram_torch.settings import at_least
from depngram_torch.tasks.attachment import attachment


@dataclass(frozen=True)
class Options:
    decode: Decode = "viterbi"
    drop_punctuation: bool = False
    max_length: int | None = None

    def __post_init__(self) -> None:
        at_least("max_length", self.max_length, 1)


def run(options: Options, request: Request) -> int:
    report = attachment(request.model, request.sentences(), request.source, **asdict(options))
    with results(request.output) as out:
        print(json.dumps(report), file=out)
    return 1 if report["skipped"] else 0
