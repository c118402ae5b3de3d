"""The perplexity of the input, or of the run's own test set, as JSON."""

import json
from dataclasses import dataclass
from pathlib import Path

from depngram_torch.cli.output import results
from depngram_torch.cli.request import Request
from depngram_torch.runtime.atomic import finite
from depngram_torch.tasks.perplexity import perplexity
from depngram_torch.training.folder import RunFolder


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
