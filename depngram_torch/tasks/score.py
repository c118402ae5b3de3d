"""ln P(S) for each line; or with field=, the same records with their perplexities."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TextIO

from depngram_torch.corpus.documents import Document
from depngram_torch.corpus.reader import UnreadLine
from depngram_torch.errors import UserError
from depngram_torch.io.files import format_ending
from depngram_torch.io.records import Record, Records
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.scoring.document_scores import Scores, document_scores, score_names
from depngram_torch.tasks.output_formats import JSON, TABLE
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.tasks.table_output import RecordTable, TableWriter, format_number
from depngram_torch.text.sentence import Sentence


@dataclass(frozen=True)
class Options:
    pass


def run(options: Options, request: Request) -> int:
    lines, field = request.lines(), request.layout.text_field
    if field is None and format_ending(request.output or "") in JSON:
        raise UserError(f"output={request.output}: JSON is written for records; add field=NAME.")
    long_lines = LongLines(request.model, request.source)  # each of which gets `nan`, or nulls
    with results(request.output) as out:
        if field is None:
            _score_lines(request, lines, long_lines, out)
        else:
            _score_records(request, request.records([field], lines), long_lines, out)
    return 1 if long_lines.close() or request.bad_records else 0


def _score_lines(
    request: Request, lines: Iterator[str], long_lines: LongLines, out: TextIO
) -> None:
    """A number on each line; or for a spreadsheet, beside the sentence."""

    def rows(chunk: list[Sentence]) -> Iterator[tuple[str, float]]:
        scores = long_lines.scored(chunk, request.model.log_probs).tolist()
        for sentence, score in zip(chunk, scores, strict=True):
            text = sentence.text or " ".join(sentence.words)
            yield text, math.nan if isinstance(sentence, UnreadLine) else score

    chunks = request.in_chunks(request.sentences(request.model, lines))
    if format_ending(request.output or "") in (".csv", ".xlsx"):
        with TableWriter(out, request, ["text", "log_prob"]) as table:
            for chunk in chunks:
                table.write(rows(chunk))
        return
    for chunk in chunks:
        out.write("".join(f"{score:.6f}\n" for _, score in rows(chunk)))
        out.flush()


def _score_records(request: Request, records: Records, long_lines: LongLines, out: TextIO) -> None:
    """In the format that `output` names, or else in the input's."""
    model, ending = request.model, format_ending(request.output or "")
    chunks = request.in_chunks(request.documents(model, records))
    if ending in JSON or (records.columns is None and ending not in TABLE):
        _write_json_lines((_scored(chunk, long_lines) for chunk in chunks), model, out)
        return
    columns, chunks = request.with_columns(records, chunks)
    with RecordTable(
        out, request, columns, score_names(model, columns), records.delimiter
    ) as table:
        for chunk in chunks:
            scored = _scored(chunk, long_lines)
            table.write([*table.input_cells(record), *scores] for record, scores in scored)


def _scored(documents: list[Document], long_lines: LongLines) -> list[tuple[Record, Scores]]:
    sentences = [sentence for document in documents for sentence in document.sentences]
    scores = long_lines.scored(sentences, lambda _: document_scores(long_lines.model, documents))
    return [(document.records[0], own) for document, own in zip(documents, scores, strict=True)]


def _write_json_lines(
    scored: Iterator[list[tuple[Record, Scores]]], model: TrainedModel[Any], out: TextIO
) -> None:
    """The scores are put into each line as it was typed, which leaves its own values exact."""
    usual = score_names(model)
    for chunk in scored:
        lines = []
        for record, scores in chunk:
            values = record.values
            names = usual if values.keys().isdisjoint(usual) else score_names(model, values)
            numbers = map(_json_number, scores)
            added = ", ".join(f'"{name}": {n}' for name, n in zip(names, numbers, strict=True))
            start = (
                (record.json or json.dumps(values, ensure_ascii=False)).strip().removesuffix("}")
            )
            lines.append(f"{start}{', ' if values else ''}{added}}}\n")
        out.write("".join(lines))
        out.flush()


def _json_number(number: float | None) -> str:
    if number is None or math.isinf(number):
        return "null"
    return str(number) if isinstance(number, int) else format_number(number)
