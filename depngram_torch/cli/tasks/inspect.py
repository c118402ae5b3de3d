"""The likeliest dependents of `head` or of the root, or the patterns over `phrase`."""

import json
from dataclasses import dataclass
from typing import Literal

from depngram_torch.cli.output import results
from depngram_torch.cli.request import Request
from depngram_torch.display.text import format_dependents, format_patterns
from depngram_torch.errors import UserError
from depngram_torch.settings import at_least
from depngram_torch.tasks.inspect import dependents, patterns


@dataclass(frozen=True)
class Options:
    head: str | None = None
    phrase: str | None = None
    top: int = 10
    drop_punctuation: bool = False
    drop_unknown: bool = False
    format: Literal["text", "json"] | None = None

    def __post_init__(self) -> None:
        at_least("top", self.top, 1)
        if self.head is not None and self.phrase is not None:
            raise UserError("Both head and phrase are set; ask for one at a time.")


def run(options: Options, request: Request) -> int:
    if options.phrase is not None:
        report = patterns(request.model, options.phrase)
        table = format_patterns(report)
    else:
        report = dependents(
            request.model, options.head, options.top, options.drop_punctuation, options.drop_unknown
        )
        table = format_dependents(report)
    with results(request.output) as out:
        out.write(
            f"{json.dumps(report, ensure_ascii=False)}\n" if options.format == "json" else table
        )
    return 0
