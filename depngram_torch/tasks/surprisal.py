"""The surprisal of each token, typed word or row in bits, as a table."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import tee
from typing import Any

from depngram_torch.corpus.documents import Document
from depngram_torch.corpus.groups import Grouping
from depngram_torch.protocol.abilities import require
from depngram_torch.scoring.measures import Measure, check_measures
from depngram_torch.scoring.surprisal_table import Per, Row, SurprisalTable
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.tasks.table_output import RecordTable


@dataclass(frozen=True)
class Options:
    per: Per = "token"
    group: bool | tuple[str, ...] | None = None  # rows that agree in these form a text; false: none
    order_by: str | None = None  # a numeric column that orders the rows of a group
    measures: tuple[Measure, ...] = ()  # further columns, such as [entropy,frequency]


def run(options: Options, request: Request) -> int:
    grouping = Grouping.from_keys(options.group, options.order_by, request.layout.text_field)
    models = [require(model, WordByWord) for model in request.models]
    check_measures(models, options.measures)
    # A pipe can be read only once, so its lines are kept for the later models.
    again = request.can_reread
    readings = [request.lines() for _ in models] if again else tee(request.lines(), len(models))
    several, writer, too_long = len(models) > 1, None, 0
    with results(request.output) as out, ExitStack() as stack:
        for model, path, lines in zip(models, request.checkpoints, readings, strict=True):
            join_lines = options.per == "row"
            columns, chunks = request.table(model, lines, grouping, join_lines, writer is None)
            table = SurprisalTable(model, options.per, request.field_name, options.measures)
            if writer is None:
                kept, own = table.kept_columns(columns), [*["model"] * several, *table.own_columns]
                writer = stack.enter_context(RecordTable(out, request, kept, own))
            long_lines = LongLines(model, request.source)
            for chunk in chunks:
                rows = _rows(table, chunk, long_lines)
                writer.write(_with_input_cells(writer, rows, [path] * several))
            too_long += long_lines.close()
    return 1 if too_long or request.bad_records else 0


def _rows(table: SurprisalTable, documents: list[Document], long_lines: LongLines) -> Iterator[Row]:
    sentences = [sentence for document in documents for sentence in document.sentences]
    return long_lines.scored(sentences, lambda _: table.rows(documents))


def _with_input_cells(
    writer: RecordTable, rows: Iterable[Row], label: list[str]
) -> Iterator[list[Any]]:
    """`label` is the model's cell, if there are several models."""
    last, start = None, label
    for record, cells in rows:
        if record is not last and record is not None:
            last, start = record, writer.input_cells(record) + label
        yield [*start, *cells]
