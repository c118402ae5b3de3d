"""The likeliest next words after each line, as a tab-separated table."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from depngram_torch.corpus.reader import UnreadLine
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
    with results(request.output) as out:
        table = RecordTable(out, request, columns, ["sentence", "rank", "word", "probability"])
        for documents in chunks:
            sentences = [sentence for document in documents for sentence in document.sentences]
            starts = [
                "".join(map(table.input_cells, document.records))
                for document in documents
                for _ in document.sentences
            ]
            found = long_lines.scored(sentences, partial(_predictions, model, options.top))
            table.write(
                starts[number - 1]
                + table.delimiter.join(
                    [table.row([done + number, rank, word]), table.number(f"{p:.6g}")]
                )
                for number, words in found.items()
                for rank, (word, p) in enumerate(words, 1)
            )
            done += len(sentences)
        table.write([])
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
