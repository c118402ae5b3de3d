"""ln P(S) for each line; or with field=, the same records with their perplexities."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TextIO

from depngram_torch.corpus.documents import Document
from depngram_torch.corpus.reader import UnreadLine
from depngram_torch.io.records import Record
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.scoring.document_scores import Scores, document_scores, score_names
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.tasks.table_output import TableWriter, decimal

Scored = Iterator[list[tuple[Record, Scores]]]  # chunk by chunk


@dataclass(frozen=True)
class Options:
    pass


def run(options: Options, request: Request) -> int:
    lines, model = request.lines(), request.model
    long_lines = LongLines(model, request.source)  # each of which gets `nan`, or nulls
    with results(request.output) as out:
        if (field := request.layout.text_field) is None:
            for chunk in request.in_chunks(request.sentences(model, lines)):
                scores = zip(chunk, long_lines.scored(chunk, model.log_probs).tolist(), strict=True)
                out.write(
                    "".join("nan\n" if type(s) is UnreadLine else f"{p:.6f}\n" for s, p in scores)
                )
                out.flush()
        else:
            records = request.records([field], lines)
            chunks = request.in_chunks(request.documents(model, records))
            scored = (_scored(documents, long_lines) for documents in chunks)
            if records.columns is None:
                _write_json_lines(scored, model, out)
            else:
                columns = [*records.columns, *score_names(model, records.columns)]
                _write_table(
                    scored, TableWriter(out, columns, request.spreadsheet, records.delimiter)
                )
    return 1 if long_lines.close() or request.bad_records else 0


def _scored(documents: list[Document], long_lines: LongLines) -> list[tuple[Record, Scores]]:
    sentences = [sentence for document in documents for sentence in document.sentences]
    scores = long_lines.scored(sentences, lambda _: document_scores(long_lines.model, documents))
    return [(document.records[0], own) for document, own in zip(documents, scores, strict=True)]


def _write_table(scored: Scored, table: TableWriter) -> None:
    for chunk in scored:
        table.write(
            table.delimiter.join(
                [table.row(record.values.values()), *(table.number(_number(n, "")) for n in scores)]
            )
            for record, scores in chunk
        )
    table.write([])


def _write_json_lines(scored: Scored, model: TrainedModel[Any], out: TextIO) -> None:
    """The scores are put into each line as it was typed, which leaves its own values exact."""
    usual = score_names(model)
    for chunk in scored:
        lines = []
        for record, scores in chunk:
            values = record.values
            names = usual if values.keys().isdisjoint(usual) else score_names(model, values)
            numbers = ("null" if n in (math.inf, -math.inf) else _number(n, "null") for n in scores)
            added = ", ".join(f'"{name}": {n}' for name, n in zip(names, numbers, strict=True))
            start = (record.json or json.dumps(values)).strip().removesuffix("}")
            lines.append(f"{start}{', ' if values else ''}{added}}}\n")
        out.write("".join(lines))
        out.flush()


def _number(number: float | None, null: str) -> str:
    return null if number is None else str(number) if type(number) is int else decimal(number)
