"""The recurring expressions of a text, with and without gaps, as a table or a page."""

import json
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TextIO

from depngram_torch.corpus.arrays import PackedSentences
from depngram_torch.corpus.chunks import chunks
from depngram_torch.display.expressions import expressions_page
from depngram_torch.errors import UserError
from depngram_torch.expressions.parsed import ParsedText
from depngram_torch.expressions.search import Search
from depngram_torch.expressions.sketch import word_sketch
from depngram_torch.expressions.trees import Kept, TreeFinder
from depngram_torch.io.records import TypedFloat
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.trees import Parsing
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.tasks.table_output import TableWriter
from depngram_torch.training.earlier_runs import read_run_text
from depngram_torch.training.folder import RunFolder

COLUMNS = ("expression", "count", "score", "fillers", "variants", "examples")


@dataclass(frozen=True)
class Options:
    top: int = 100
    gaps: bool = False  # only expressions with a gap
    word: str | None = None  # only expressions with this word
    min_count: int | None = None  # 5, or one for every 500,000 words
    examples: int = 5  # sentences for each expression
    keep: bool | tuple[Kept, ...] = False  # use the heads and lemmas of CoNLL-U, or one of them
    format: Literal["tsv", "json", "html"] | None = None


def run(options: Options, request: Request) -> int:
    search = Search(options.top, options.gaps, options.word, options.min_count, options.examples)
    model = require(request.model, Parsing)
    source = request.source if request.input else "The training text"
    long_lines = LongLines(model, source)
    finder = TreeFinder(model, options.keep)
    parse = partial(finder.trees, parse=partial(long_lines.scored, work=finder.parse))
    if request.input:
        parts = request.in_chunks(request.sentences())
    else:
        parts = chunks(_training_text(request))
    with results(request.output) as out:
        text = ParsedText.read(parts, parse, model.preprocessing)
        finder.check_something_was_kept()
        entries = search.expressions(text)
        if options.format == "html":
            sketch = word_sketch(text, options.word) if options.word else {}
            about = f"{source}: {len(text.lengths):,} different sentences"
            out.write(expressions_page(entries, about, options.word, sketch))
        elif options.format == "json":
            out.writelines(f"{json.dumps(entry, ensure_ascii=False)}\n" for entry in entries)
        else:
            _write_table(entries, out, request)
    return 1 if long_lines.close() or request.bad_records else 0


def _training_text(request: Request) -> PackedSentences:
    """With the sentences that were held out of it."""
    try:
        return read_run_text(RunFolder.of_checkpoint(request.checkpoints[0])).whole
    except UserError as error:
        raise UserError(f"{str(error).rstrip('.')}; add input=FILE.") from error


def _write_table(entries: list[dict[str, Any]], out: TextIO, request: Request) -> None:
    # Nearly every cell has spaces, which would put the whole table in quotes.
    with TableWriter(out, request, COLUMNS, quote_spaces=False) as table:
        table.write(map(_table_row, entries))


def _table_row(entry: dict[str, Any]) -> list[Any]:
    figures = entry["count"], TypedFloat(f"{entry['score']:.2f}")
    fillers = " | ".join(map(_counted, entry["fillers"]))
    lists = fillers, _counted(entry["variants"]), " | ".join(entry["examples"])
    return [entry["expression"], *figures, *lists]


def _counted(counts: dict[str, int]) -> str:
    return "; ".join(f"{text} ({count})" for text, count in counts.items())
