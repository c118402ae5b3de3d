"""Surprisal for each token, for each word as it was typed, or for each row of the input."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any, Literal

from depngram_torch.corpus.chunks import chunks
from depngram_torch.corpus.documents import Document, Parts, sentences_of
from depngram_torch.errors import UserError
from depngram_torch.io.records import Record
from depngram_torch.io.tables import unused_name
from depngram_torch.scoring.measures import COMBINED, Measure, measure_tokens
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.text.alignment import token_spans
from depngram_torch.text.pieces import WORD_START
from depngram_torch.text.preprocessing import Preprocessing, inside_markers, is_punctuation
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import WORD

Per = Literal["token", "word", "row"]
Row = tuple[Record | None, tuple[Any, ...]]  # the input's record, and the table's own cells
Values = tuple[float, ...]  # bits, the number of unknown tokens, and then the measures

ONE_RECORD = Parts([0], [0])


@dataclass(slots=True)
class _Scored:
    """A sentence with the bits of its tokens."""

    sentence: Sentence
    number: int  # in the input, from 1
    parts: Parts
    bits: list[float]
    end_bits: float  # of </s>
    unknown: list[int]  # 0 or 1
    measures: list[list[float]]  # of each token
    end_measures: list[float]


class SurprisalTable:
    """Makes the rows for one chunk of documents after another. `field` is None for plain text."""

    def __init__(
        self, model: WordByWord[Any], per: Per, field: str | None, measures: Sequence[Measure] = ()
    ) -> None:
        self.model, self.per, self.field = model, per, field
        self.measures = list(dict.fromkeys(measures))
        self._sentences = 0
        self._waiting: list[Row] = []  # for rows above them in the input, of later documents

    def kept_columns(self, columns: Iterable[str]) -> list[str]:
        """Those of the input's columns that the table has."""
        return [name for name in columns if self.per == "row" or name != self.field]

    @property
    def own_columns(self) -> tuple[str, ...]:
        values = "bits", "unknown", *self.measures
        if self.per != "row":
            return "sentence", "position", "word", *values
        return ("sentence", "text", *values) if self.field is None else values

    def rows(self, documents: Sequence[Document]) -> Iterator[Row]:
        """The sentences are scored at once, and the rows are made as they are asked for."""
        sentences = [sentence for document in documents for sentence in document.sentences]
        measured = measure_tokens(self.model, sentences, self.measures)
        values = zip(self.model.surprisals(sentences), measured, strict=True)
        rows = {"token": self._by_token, "word": self._by_word, "row": self._by_row}[self.per]
        return chain.from_iterable(
            self._in_input_order(d, rows(d, self._scored(d, values))) for d in documents
        )

    def dictionaries(self, documents: Iterable[Document]) -> Iterator[dict[str, Any]]:
        """The rows of any number of documents, each after the cells that its record keeps."""
        last, kept, names = None, {}, list(self.own_columns)
        for chunk in chunks(documents):
            for record, cells in self.rows(chunk):
                if record is not None and record is not last:
                    last = record
                    kept = {key: record.values[key] for key in self.kept_columns(record.values)}
                    names = [unused_name(name, kept) for name in self.own_columns]
                yield kept | dict(zip(names, cells, strict=True))

    def _in_input_order(self, document: Document, rows: Iterator[Row]) -> Iterable[Row]:
        if document.parts is None:
            return rows
        self._waiting += rows
        if document.overlaps_next:
            return []
        ready, self._waiting = self._waiting, []
        return sorted(ready, key=lambda row: row[0].line if row[0] else 0)

    def _scored(self, document: Document, values: Iterator[Any]) -> Iterator[_Scored]:
        vocabulary = self.model.vocabulary
        for index, sentence in enumerate(document.sentences):
            self._sentences += 1
            (*bits, end_bits), measured = (own.tolist() for own in next(values))
            *measures, at_end = self._tidied(measured, sentence)
            unknown = [int(token not in vocabulary) for token in sentence.tokens]
            parts = document.parts[index] if document.parts else ONE_RECORD
            yield _Scored(
                sentence, self._sentences, parts, bits, end_bits, unknown, measures, at_end
            )

    def _tidied(self, measured: list[list[float]], sentence: Sentence) -> list[list[float]]:
        """Ranks are whole numbers, and a mark adds nothing to the frequency of its word or row."""
        for column, name in enumerate(self.measures):
            for values, token in zip(measured, [*sentence.tokens, ""], strict=True):
                if name == "rank" and math.isfinite(values[column]):
                    values[column] = int(values[column])
                elif name == "frequency" and self.per != "token" and is_punctuation(token):
                    values[column] *= 0
        return measured

    def _by_token(self, document: Document, sentences: Iterator[_Scored]) -> Iterator[Row]:
        records: Sequence[Record | None] = document.records or [None]
        for scored in sentences:
            if words := scored.sentence.words:
                tokens = zip(self._owners(scored), words, _token_values(scored), strict=True)
                for position, (owner, word, values) in enumerate(tokens, 1):
                    yield records[owner], (scored.number, position, word, *values)
                yield _end(records, scored, len(words))

    def _by_word(self, document: Document, sentences: Iterator[_Scored]) -> Iterator[Row]:
        records: Sequence[Record | None] = document.records or [None]
        for scored in sentences:
            if (text := scored.sentence.text) is None:  # CoNLL, or a list: its words are given
                yield from self._by_token(document, iter([scored]))
            elif spans := _typed_words(text, scored.parts):
                starts = [start for start, _ in spans]
                places = _token_places(scored.sentence, self.model.preprocessing)
                tokens: list[list[Values]] = [[] for _ in spans]
                _share_out(scored, (max(bisect_right(starts, p) - 1, 0) for p in places), tokens)
                for at, (start, end) in enumerate(spans):
                    cells = scored.number, at + 1, text[start:end], *self._combine(tokens[at])
                    yield records[scored.parts.record_at(start)], cells
                yield _end(records, scored, len(spans))

    def _by_row(self, document: Document, sentences: Iterator[_Scored]) -> Iterator[Row]:
        if not document.records:
            for scored in sentences:
                text = scored.sentence.text or " ".join(scored.sentence.words)
                values = self._combine(_token_values(scored), bool(text.strip()))
                yield None, (scored.number, text, *values)
            return
        tokens: list[list[Values]] = [[] for _ in document.records]
        for scored in sentences:
            _share_out(scored, self._owners(scored), tokens)
        combined = map(self._combine, tokens, _filled_records(document))
        yield from zip(document.records, combined, strict=True)

    def _combine(self, tokens: list[Values], has_text: bool = True) -> Values:
        """The values of a word or a row. Text with no token, such as a dropped mark, has 0 bits."""
        if not tokens:
            return 0.0 if has_text else math.nan, 0, *[math.nan] * len(self.measures)
        if len(tokens) == 1:
            return tokens[0]
        bits, unknown, *measures = zip(*tokens, strict=True)
        named = zip(self.measures, measures, strict=True)
        return sum(bits), sum(unknown), *(COMBINED[name](values) for name, values in named)

    def _owners(self, scored: _Scored) -> list[int]:
        """For each token, the index of the record in which it starts."""
        if len(scored.parts.records) == 1:
            return scored.parts.records * len(scored.bits)
        places = _token_places(scored.sentence, self.model.preprocessing)
        return list(map(scored.parts.record_at, places))


def plain_sentences(text: Any, preprocessing: Preprocessing) -> list[Sentence]:
    if isinstance(text, dict):
        raise UserError(f"These are records; add field=, with one of {', '.join(map(str, text))}.")
    if isinstance(text, str):
        return sentences_of(text, 0, preprocessing)
    return [text if isinstance(text, Sentence) else preprocessing.sentence(text)]


def _filled_records(document: Document) -> list[bool]:
    """Whether each record has any text. One that has none gets no value, rather than 0 bits."""
    parts = document.parts or [ONE_RECORD] * len(document.sentences)
    pairs = zip(document.sentences, parts, strict=True)
    filled = {at for sentence, own in pairs if sentence.text for at in own.records}
    return [at in filled for at in range(len(document.records))]


def _token_places(sentence: Sentence, preprocessing: Preprocessing) -> list[int]:
    """For each token that the model reads, the position of a typed character that it belongs to."""
    text = sentence.text or ""
    words = sentence.words if sentence.kept is None else preprocessing.words(text)
    places = [
        start if end > start or word == WORD_START else max(start - 1, 0)
        for word, (start, end) in zip(words, token_spans(text, preprocessing, words), strict=True)
    ]
    return places if sentence.kept is None else [places[number - 1] for number in sentence.kept]


def _typed_words(text: str, parts: Parts) -> list[tuple[int, int]]:
    """The spans of the words between spaces. A word also ends where its record does."""
    first, inner = inside_markers(text)
    last = first + len(inner)
    bounds = [first, *(start for start in parts.starts if first < start < last), last]
    return [
        word.span() for start, end in pairwise(bounds) for word in WORD.finditer(text, start, end)
    ]


def _token_values(scored: _Scored) -> list[Values]:
    return list(zip(scored.bits, scored.unknown, *zip(*scored.measures, strict=True), strict=True))


def _share_out(scored: _Scored, owners: Iterable[int], tokens: list[list[Values]]) -> None:
    for owner, values in zip(owners, _token_values(scored), strict=True):
        tokens[owner].append(values)


def _end(records: Sequence[Record | None], scored: _Scored, words: int) -> Row:
    cells = scored.number, words + 1, "</s>", scored.end_bits, 0, *scored.end_measures
    return records[scored.parts.records[-1]], cells
