"""The likeliest next words after each line, as a tab-separated table."""

from dataclasses import dataclass, replace

from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.word_by_word import WordByWord
from depngram_torch.settings import at_least
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.tasks.surprisal import cell


@dataclass(frozen=True)
class Options:
    top: int = 10  # words for each line

    def __post_init__(self) -> None:
        at_least("top", self.top, 1)


def run(options: Options, request: Request) -> int:
    # Its lines are the starts of sentences, even for a model that was trained on prose.
    request = replace(request, split_sentences=bool(request.split_sentences))
    model, done = require(request.model, WordByWord), 0
    chunks, long_lines = request.chunks(), LongLines(model, request.source)
    with results(request.output) as out:
        header = "sentence\trank\tword\tprobability\n"
        for chunk in map(long_lines.note, chunks):
            # A blank line asks for the first word of a sentence.
            taken = {n: s for n, s in enumerate(chunk, done + 1) if model.takes(s) or not s.tokens}
            out.write(header)
            found = model.predictions(list(taken.values()), options.top)
            for number, words in zip(taken, found, strict=True):
                out.writelines(
                    f"{number}\t{rank}\t{cell(word)}\t{probability:.6g}\n"
                    for rank, (word, probability) in enumerate(words, 1)
                )
            out.flush()
            header, done = "", done + len(chunk)
        out.write(header)
    return 1 if long_lines.close() else 0
