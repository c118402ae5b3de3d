"""The perplexity of the input, or of the run's own test set, as JSON."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from depngram_torch.protocol.model import TrainedModel
from depngram_torch.runtime.atomic import finite
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines, chunks
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.folder import RunFolder
from depngram_torch.training.metrics import quality


@dataclass(frozen=True)
class Options:
    pass


def run(options: Options, request: Request) -> int:
    model = request.model
    if request.input is None:
        test_set = RunFolder(Path(request.checkpoints[0]).expanduser()).read_test_set()
        report = perplexity(model, test_set, "the test set")
    else:
        report = perplexity(model, request.sentences(), request.source)
    with results(request.output) as out:
        print(json.dumps(finite(report)), file=out)
    return 1 if report["skipped"] else 0


def perplexity(
    model: TrainedModel[Any], sentences: Iterable[Sentence], source: str = "the text"
) -> dict[str, Any]:
    """Blank lines do not count. Lines past the length limit count only as `skipped`."""
    long_lines = LongLines(model, source)
    report = quality(model, map(long_lines.note, chunks(sentences)), source)
    return {**report, "skipped": long_lines.close()}
