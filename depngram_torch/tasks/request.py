"""The keys that all tasks share: the model, the input, and where the results go."""

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from io import TextIOWrapper
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from xopen import xopen

from depngram_torch.corpus.chunks import T, chunks
from depngram_torch.corpus.diagnostics import watch
from depngram_torch.corpus.documents import Document, holds_stimuli, read_documents
from depngram_torch.corpus.groups import SEPARATE_ROWS, Grouping
from depngram_torch.corpus.reader import sentences_in
from depngram_torch.errors import UserError
from depngram_torch.io.atomic import cannot_write, replacing
from depngram_torch.io.files import COMPRESSED, is_regular_file, read_lines, source_name
from depngram_torch.io.formats import Format, Layout
from depngram_torch.io.overwriting import keep_edited_conll
from depngram_torch.io.record_files import FileRecords
from depngram_torch.io.records import Record, Records
from depngram_torch.models import store
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.settings import at_least, within
from depngram_torch.tasks.streaming import live_chunks
from depngram_torch.text.languages import language_code
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.tokenizers import Tokenizer

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """What `evaluate.py` hands to a task beside the task's own `Options`."""

    checkpoint: tuple[str, ...] | None = None
    input: str | None = None
    output: str | None = None
    field: str | None = None
    input_format: Format | None = None
    spreadsheet: bool = False
    encoding: str | None = None
    tokenizer: tuple[Tokenizer | None, ...] | None = None  # one, or one for each model
    lowercase: bool | None = None
    language: str | None = None
    split_sentences: bool | None = None
    length_limit: int | None = None
    beam: int | None = None
    device: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        at_least("length_limit", self.length_limit, 1)
        at_least("beam", self.beam, 1)
        within("seed", self.seed, 0, 2**32 - 1)

    @property
    def checkpoints(self) -> list[str]:
        if not self.checkpoint:
            raise UserError("No model is named; add checkpoint=RUN, a run folder or an ARPA file.")
        return list(self.checkpoint)

    @cached_property
    def model(self) -> TrainedModel[Any]:
        if len(self.checkpoints) > 1:
            raise UserError("This task takes one model; give checkpoint one path, not a list.")
        return self.models[0]

    @cached_property
    def models(self) -> list[TrainedModel[Any]]:
        """The model of each checkpoint, with any other tokenizer that was asked for."""
        tokenizers = self.tokenizer or (None,)
        tokenizers *= len(self.checkpoints) if len(tokenizers) == 1 else 1
        if len(tokenizers) != len(self.checkpoints):
            raise UserError("Give tokenizer one value, or a list with one for each checkpoint.")
        models = list(map(self.load, self.checkpoints))
        for model, tokenizer in zip(models, tokenizers, strict=True):
            model.preprocessing = model.preprocessing.with_tokenizer(tokenizer)
        return models

    @property
    def layout(self) -> Layout:
        return Layout(self.field, self.input_format)

    @property
    def bad_records(self) -> int:
        """How many there were in what has been read of the input."""
        return max((records.faults for records in self._readings), default=0)

    @property
    def input_delimiter(self) -> str | None:
        """That of the input's records, once they are being read."""
        return self._readings[0].delimiter if self._readings else None

    @property
    def field_name(self) -> str | None:
        """The text's field as the input spells it, once its records are being read."""
        field = self.layout.text_field
        return field and self._readings[0].field_name(field)

    @property
    def can_reread(self) -> bool:
        return self.input != "-" and is_regular_file(str(self.input))

    @property
    def source(self) -> str:
        """The input's name, for messages."""
        return source_name(str(self.input))

    def load(self, path: str) -> TrainedModel[Any]:
        model = store.load(path, self.device, self.encoding)
        model.length_limit = self.length_limit or model.length_limit
        if self.length_limit and model.length_limit != self.length_limit:
            logger.warning(
                f"The {model.kind} model takes at most {model.length_limit:,} words, "
                "whatever length_limit says."
            )
        keys: dict[str, Any] = {
            "split_sentences": self.split_sentences,
            "lowercase": self.lowercase,
            "language": self.language and language_code(self.language),
        }
        if given := {key: value for key, value in keys.items() if value is not None}:
            model.preprocessing = replace(model.preprocessing, **given)
        if self.beam and hasattr(model.settings, "beam"):
            model.settings = replace(model.settings, beam=self.beam)
        elif self.beam and len(self.checkpoints) == 1:
            raise UserError(f"The {model.kind} model has no beam; leave beam= out.")
        return model

    def lines(self) -> Iterator[str]:
        """The lines of `input`. One that is too long is `Unreadable`."""
        if self.input is None:
            raise UserError("This task needs text; add input=FILE, or input=- for standard input.")
        return read_lines(self.input, self.encoding, skip_long=True)

    def records(
        self, fields: Sequence[str], lines: Iterator[str] | None = None, quiet: bool = False
    ) -> Records:
        """The records of `input`, or of its `lines`. They must have `fields`, the text's first."""
        if self.input_format == "text":
            raise UserError("This task reads records; leave input_format=text out.")
        lines = lines or self.lines()
        records = FileRecords(lines, self.source, fields, self.input_format, quiet=quiet)
        records.live = not is_regular_file(str(self.input))
        self._readings.append(records)
        return records

    def documents(
        self,
        model: TrainedModel[Any],
        records: Records,
        grouping: Grouping = SEPARATE_ROWS,
        join_lines: bool = False,
    ) -> Iterator[Document]:
        """Streams the text of `records` through the model's own preprocessing."""
        field, preprocessing = self.layout.text_field or "", model.preprocessing
        documents = read_documents(records, field, preprocessing, grouping, join_lines)
        name = self._source_for(model)
        return watch(documents, model.vocabulary, preprocessing, name, model.ignores_case)

    def sentences(
        self, model: TrainedModel[Any] | None = None, lines: Iterator[str] | None = None
    ) -> Iterator[Sentence]:
        """Streams `input`, or its `lines`, through the model's own preprocessing."""
        lines, model = lines or self.lines(), model or self.model
        if (field := self.layout.text_field) is not None:
            documents = self.documents(model, self.records([field], lines))
            return (sentence for document in documents for sentence in document.sentences)
        preprocessing, path = model.preprocessing, str(self.input)
        if preprocessing.split_sentences and self.split_sentences is None:
            counted = _Counted(lines)
            split = sentences_in(counted, path, preprocessing, self.layout)
            sentences = _noting_splits(split, counted, self.source)
        else:
            sentences = sentences_in(lines, path, preprocessing, self.layout)
        name = self._source_for(model)
        return watch(sentences, model.vocabulary, preprocessing, name, model.ignores_case)

    def table(
        self,
        model: TrainedModel[Any],
        lines: Iterator[str],
        grouping: Grouping = SEPARATE_ROWS,
        join_lines: bool = False,
        first: bool = True,
    ) -> tuple[list[str], Iterator[list[Document]]]:
        """The input's columns, and its documents in lists. Of plain text, each sentence is one.

        Only the `first` reading of an input looks for JSON's keys, and warns about bad records.
        """
        if (field := self.layout.text_field) is None:
            return [], self.in_chunks(Document([], [s]) for s in self.sentences(model, lines))
        records = self.records([field, *grouping.fields], lines, quiet=not first)
        join_lines = join_lines or holds_stimuli(records, grouping, model.preprocessing)
        documents = self.in_chunks(self.documents(model, records, grouping, join_lines))
        return self.with_columns(records, documents) if first else ([], documents)

    def with_columns(
        self, records: Records, documents: Iterator[list[Document]]
    ) -> tuple[list[str], Iterator[list[Document]]]:
        """The columns of `records`, and their `documents`, from which the first may be needed."""
        if records.columns is not None:
            return records.columns, documents
        seen: Iterable[Record]  # of JSON Lines, where any record may add a key
        if self.can_reread:
            seen = self.records([self.layout.text_field or ""], quiet=True)
        else:
            opening = next(documents, [])
            seen, documents = (r for d in opening for r in d.records), chain([opening], documents)
        return list(dict.fromkeys(key for record in seen for key in record.values)), documents

    def in_chunks(self, items: Iterable[T]) -> Iterator[list[T]]:
        """What is read from `input`, in lists. A pause in a pipe ends one, to answer its writer."""
        return chunks(items) if is_regular_file(str(self.input)) else live_chunks(items)

    def _source_for(self, model: TrainedModel[Any]) -> str:
        """For a warning that holds for this model, and perhaps not for the others."""
        if len(self.checkpoints) == 1 or model not in self.models:
            return self.source
        return f"{self.source} (for {self.checkpoints[self.models.index(model)]})"

    @cached_property
    def _readings(self) -> list[Records]:
        return []


class _Counted(Iterator[str]):
    """Lines, and the number of the last one so far that is not blank."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._numbered = enumerate(lines, 1)
        self.last = 0

    def __next__(self) -> str:
        number, line = next(self._numbered)
        self.last = number if line.strip() else self.last
        return line


def _noting_splits(
    sentences: Iterator[Sentence], lines: _Counted, source: str
) -> Iterator[Sentence]:
    """Says so when the results stop being one a line, since this command did not ask for it."""
    number, is_conll = 0, False
    for number, sentence in enumerate(sentences, 1):
        yield sentence
        if (is_conll := bool(sentence.block)) or sentence.line != number:
            number = -1
            break
    # A join in the last sentence shows only in the number of lines.
    if number != lines.last and not is_conll:
        logger.info(
            f"{source} is split into sentences, as the model's training text was; "
            "split_sentences=false gives one result for each line."
        )
    yield from sentences


@contextmanager
def results(output: str | None) -> Iterator[TextIO]:
    """Standard output, or a file that appears whole or not at all, compressed as its name says."""
    if output in (None, "-", "/dev/stdout"):
        yield sys.stdout
        return
    path = Path(str(output)).expanduser()
    if path.is_dir():
        raise UserError(f"output={output} is a folder; name a file.")
    if path.exists() and not path.is_file():  # a pipe or a device, which must not be replaced
        try:
            with path.open("w", encoding="utf-8", newline="\n") as file:
                yield file
        except OSError as error:
            raise cannot_write(path, error) from error
        return
    with replacing(path.resolve(), keep_edited_conll) as draft, draft.open("wb") as raw:
        ending = path.suffix.lower()
        packed = xopen(raw, "wb", threads=0, format=ending[1:]) if ending in COMPRESSED else raw
        with TextIOWrapper(packed, encoding="utf-8", newline="\n") as text:
            yield text
