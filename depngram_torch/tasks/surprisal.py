"""The surprisal of each token, typed word or row in bits, as a table."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import tee

from depngram_torch.corpus.documents import Document
from depngram_torch.io.files import is_regular_file
from depngram_torch.protocol.abilities import require
from depngram_torch.scoring.surprisal_table import Per, Row, SurprisalTable, check_group
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.tasks.table_output import RecordTable, decimal

logger = logging.getLogger(__name__)

FEW_ROWS = 4  # which show nothing about the table


@dataclass(frozen=True)
class Options:
    per: Per = "token"
    group: tuple[str, ...] | None = None  # neighbouring rows that agree in these form one text


def run(options: Options, request: Request) -> int:
    field = request.layout.text_field
    check_group(options.group, field)
    models = [require(model, WordByWord) for model in request.models]
    # A pipe can be read only once, so its lines are kept for the later models.
    again = is_regular_file(str(request.input))
    readings = [request.lines() for _ in models] if again else tee(request.lines(), len(models))
    several, out_table, too_long = len(models) > 1, None, 0
    with results(request.output) as out:
        for model, path, lines in zip(models, request.checkpoints, readings, strict=True):
            table, first = SurprisalTable(model, options.per, field), out_table is None
            columns, chunks = request.table(model, lines, options.group, first)
            own = [*["model"] * several, *table.own_columns]
            out_table = out_table or RecordTable(out, request, table.kept_columns(columns), own)
            label = out_table.cell(path) + out_table.delimiter if several else ""
            long_lines = LongLines(model, request.source)
            for number, chunk in enumerate(chunks):
                if first and number == 0 and field is not None and options.group is None:
                    _warn_about_lone_words(chunk, request.source)
                out_table.write(_lines(out_table, _rows(table, chunk, long_lines), label))
            too_long += long_lines.close()
            out_table.write([])
    return 1 if too_long or request.bad_records else 0


def _rows(table: SurprisalTable, documents: list[Document], long_lines: LongLines) -> Iterator[Row]:
    sentences = [sentence for document in documents for sentence in document.sentences]
    return long_lines.scored(sentences, lambda _: table.rows(documents))


def _warn_about_lone_words(documents: list[Document], source: str) -> None:
    texts = [(sentence.text or "").strip() for d in documents for sentence in d.sentences]
    lone = sum(" " not in text and len(text) < 20 and text.isascii() for text in texts if text)
    if len(texts) > FEW_ROWS and lone > 0.9 * len(texts):
        logger.warning(
            f"{source} has a word on each row, and each is scored as a sentence of its own. "
            "To join them, add group=COLUMN, or group=[] for all the rows."
        )


def _lines(table: RecordTable, rows: Iterable[Row], label: str) -> Iterator[str]:
    """`label` is the model's cell with its delimiter, or empty."""
    cell, join, last, start = table.cell, table.delimiter.join, None, label
    for record, cells in rows:
        if record is not last and record is not None:
            last, start = record, table.input_cells(record) + label
        *others, bits, unknown = cells
        yield start + join([*map(cell, others), table.number(decimal(bits)), str(unknown)])
