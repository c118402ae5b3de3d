"""Kana lines in, kanji text out; with references, the character error rates as JSON."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain

from depngram_torch.cli.output import refuse_to_overwrite, results
from depngram_torch.cli.request import Request
from depngram_torch.errors import UserError
from depngram_torch.settings import within
from depngram_torch.tasks.convert import Line, convert, converter, spelt
from depngram_torch.tasks.error_rates import Tally
from depngram_torch.tasks.streaming import live_chunks
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.reader import read_sentences

MAX_PATHS = 10_000


@dataclass(frozen=True)
class Options:
    references: str | None = None
    nbest: int = 100
    lists: str | None = None

    def __post_init__(self) -> None:
        within("nbest", self.nbest, 1, MAX_PATHS)


def run(options: Options, request: Request) -> int:
    """Standard output gets the first of: whatever is sent to "-", the report, the text."""
    if request.input is None:
        raise UserError("This task needs kana; add input=FILE, or input=- for standard input.")
    refuse_to_overwrite(request.output, options.references, options.lists)
    refuse_to_overwrite(options.lists, request.input, options.references)
    model = converter(request.model)
    chunks = _lines(request.input, options.references, request)
    first = next(chunks, [])
    reporting = bool(first) and first[0].reference is not None
    output = request.output or (None if reporting or options.lists == "-" else "-")
    tally, too_long = Tally("char"), 0
    with ExitStack() as stack:
        text, lists = (p and stack.enter_context(results(p)) for p in (output, options.lists))
        for lines in chain([first], chunks):
            for conversion in convert(model, lines, options.nbest):
                conversion.add_to(tally)
                too_long += conversion.too_long
                if text:
                    print(conversion.text, file=text, flush=output == "-")
                if lists:
                    print(conversion.nbest.to_json(), file=lists, flush=options.lists == "-")
    if reporting and "-" not in (output, options.lists):
        print(json.dumps({**tally.report(), **model.weights._asdict(), "too_long": too_long}))
    return 1 if too_long else 0


def _lines(path: str, references: str | None, request: Request) -> Iterator[list[Line]]:
    """The input is read as it was typed, whatever the model's preprocessing."""
    sentences = read_sentences(path, Preprocessing(), request.encoding)
    if references is None:
        for chunk in live_chunks(sentences):
            yield [Line.of(sentence, request.source) for sentence in chunk]
        return
    lines = [Line.of(sentence, request.source) for sentence in sentences]
    truths = list(map(spelt, read_sentences(references, Preprocessing(), request.encoding)))
    if any(truths[len(lines) :]) or any(line.kana for line in lines[len(truths) :]):
        raise UserError(
            f"{request.source} has {len(lines):,} lines but {references} has {len(truths):,}; "
            "give one reference for each line."
        )
    truths += [""] * (len(lines) - len(truths))
    yield [line._replace(reference=truth) for line, truth in zip(lines, truths, strict=False)]
