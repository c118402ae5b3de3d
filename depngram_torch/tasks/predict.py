"""The likeliest next words after each line, as a table."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from depngram_torch.corpus.reader import UnreadLine
from depngram_torch.io.records import TypedFloat
from depngram_torch.protocol.abilities import require
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.settings import at_least
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.tasks.table_output import RecordTable
from depngram_torch.text.sentence import Sentence


@dataclass(frozen=True)
class Options:
    top: int = 10  # words for each line

    def __post_init__(self) -> None:
        at_least("top", self.top, 1)


def run(options: Options, request: Request) -> int:
    # Its lines are the starts of sentences, even for a model that was trained on prose.
    request = replace(request, split_sentences=bool(request.split_sentences))
    model, done = require(request.model, WordByWord), 0
    columns, chunks = request.table(model, request.lines())
    long_lines = LongLines(model, request.source)
    own = ["sentence", "rank", "word", "probability"]
    with results(request.output) as out, RecordTable(out, request, columns, own) as table:
        for documents in chunks:
            sentences = [sentence for document in documents for sentence in document.sentences]
            starts = [
                table.input_cells(document.records[0]) if document.records else []
                for document in documents
                for _ in document.sentences
            ]
            found = long_lines.scored(sentences, partial(_predictions, model, options.top))
            table.write(
                [*starts[number - 1], done + number, rank, word, TypedFloat(f"{p:.6g}")]
                for number, words in found.items()
                for rank, (word, p) in enumerate(words, 1)
            )
            done += len(sentences)
    return 1 if long_lines.close() or request.bad_records else 0


def _predictions(
    model: WordByWord[Any], top: int, sentences: list[Sentence]
) -> dict[int, list[tuple[str, float]]]:
    """By the number of each sentence that is taken. A blank line asks for a first word."""
    taken = {
        number: sentence
        for number, sentence in enumerate(sentences, 1)
        if model.takes(sentence) or not (sentence.tokens or isinstance(sentence, UnreadLine))
    }
    return dict(zip(taken, model.predictions(list(taken.values()), top), strict=True))
