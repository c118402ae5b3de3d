"""ln P(S), one line for each line of input."""

from dataclasses import dataclass

from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines


@dataclass(frozen=True)
class Options:
    pass


def run(options: Options, request: Request) -> int:
    chunks = request.chunks()
    long_lines = LongLines(request.model, request.source)  # each of which gets `nan`
    with results(request.output) as out:
        for chunk in map(long_lines.note, chunks):
            out.write("".join(f"{s:.6f}\n" for s in request.model.log_probs(chunk).tolist()))
            out.flush()
    return 1 if long_lines.close() else 0
