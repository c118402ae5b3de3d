"""The surprisal of each token, typed word or row in bits, as a tab-separated table."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, tee
from typing import Any, TextIO

from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.surprisal_table import Per, Row, SurprisalTable, check_group
from depngram_torch.protocol.word_by_word import WordByWord
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.tasks.table_output import TableWriter, decimal
from depngram_torch.text.documents import Document
from depngram_torch.text.files import is_regular_file
from depngram_torch.text.formats import listed
from depngram_torch.text.records import Record
from depngram_torch.text.tables import free_name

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
    writer, too_long = None, 0
    with results(request.output) as out:
        for model, path, lines in zip(models, request.checkpoints, readings, strict=True):
            table = SurprisalTable(model, options.per, field)
            columns, chunks = _read(model, lines, options, request, first=writer is None)
            writer = writer or _Writer(out, table, columns, len(models) > 1, request)
            long_lines = LongLines(model, request.source)
            for chunk in chunks:
                writer.write(_rows(table, chunk, long_lines), path)
            too_long += long_lines.close()
            writer.write([], path)
    return 1 if too_long or request.bad_records else 0


def _read(
    model: WordByWord[Any], lines: Iterator[str], options: Options, request: Request, first: bool
) -> tuple[list[str], Iterator[list[Document]]]:
    """The input's columns, and its documents. Only the `first` reading warns about bad records."""
    if (field := request.layout.text_field) is None:
        sentences = request.sentences(model, lines)
        return [], request.in_chunks(Document([], [sentence]) for sentence in sentences)
    fields = [field, *(options.group or ())]
    records = request.records(fields, lines, quiet=not first)
    chunks = request.in_chunks(request.documents(model, records, options.group))
    if not first:
        return [], chunks
    opening = next(chunks, [])
    seen: Iterable[Record] = [record for document in opening for record in document.records]
    if options.group is None:
        _warn_about_lone_words(opening, request.source)
    if records.columns is None and is_regular_file(str(request.input)):
        seen = request.records(fields, quiet=True)  # JSON Lines, where any record may add a key
    columns = records.columns or list(
        dict.fromkeys(key for record in seen for key in record.values)
    )
    return columns, chain([opening], chunks)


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


class _Writer:
    """The input's columns, then the model's name if there are several, then the table's own."""

    def __init__(
        self,
        out: TextIO,
        table: SurprisalTable,
        columns: list[str],
        several: bool,
        request: Request,
    ) -> None:
        self.kept, self.several, self.source = table.kept_columns(columns), several, request.source
        self._known: set[str] | None = set(columns)  # None after a warning about another key
        own = [*["model"] * several, *table.own_columns]
        names = [free_name(name, self.kept) for name in own]
        if renamed := [
            f"{old} is {new}" for old, new in zip(own, names, strict=True) if old != new
        ]:
            logger.info(
                f"Beside the columns of {self.source}, the table's {' and '.join(renamed)}."
            )
        self.table = TableWriter(out, [*self.kept, *names], request.spreadsheet)

    def write(self, rows: Iterable[Row], model: str) -> None:
        self.table.write(self._lines(rows, model))

    def _lines(self, rows: Iterable[Row], model: str) -> Iterator[str]:
        cell, last = self.table.cell, None
        start = label = f"{cell(model)}\t" if self.several else ""
        for record, cells in rows:
            if record is not last and record is not None:
                last, start = record, self._input_cells(record) + label
            if len(cells) == 5:
                sentence, position, word, bits, unknown = cells
                yield f"{start}{sentence}\t{position}\t{cell(word)}\t{decimal(bits)}\t{unknown}"
            else:
                *others, bits, unknown = cells
                yield start + "\t".join([*map(cell, others), decimal(bits), str(unknown)])

    def _input_cells(self, record: Record) -> str:
        if self._known is not None and (new := record.values.keys() - self._known):
            self._known = None
            logger.warning(
                f"{self.source}, line {record.line}: {listed(sorted(new))} came after the header "
                "was written, and is left out; give the input as a file."
            )
        return "".join(f"{self.table.cell(record.values.get(name))}\t" for name in self.kept)
