"""The keys that all tasks share: the model, the input, and where the results go."""

import bz2
import gzip
import logging
import lzma
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from io import TextIOWrapper
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from depngram_torch.errors import UserError
from depngram_torch.models import store
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.runtime.atomic import cannot_write, replacing
from depngram_torch.settings import at_least, within
from depngram_torch.tasks.streaming import chunks, live_chunks
from depngram_torch.text.diagnostics import watch
from depngram_torch.text.files import is_regular_file, source_name
from depngram_torch.text.reader import read_sentences
from depngram_torch.text.sentence import Sentence

logger = logging.getLogger(__name__)

COMPRESSORS: dict[str, Callable[[BinaryIO], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    ".bz2": partial(bz2.BZ2File, mode="wb"),
    ".xz": partial(lzma.LZMAFile, mode="wb"),
}


@dataclass(frozen=True)
class Request:
    """What `evaluate.py` hands to a task beside the task's own `Options`."""

    checkpoint: tuple[str, ...] | None = None
    input: str | None = None
    output: str | None = None
    encoding: str | None = None
    split_sentences: bool | None = None
    length_limit: int | None = None
    beam: int | None = None
    device: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        at_least("length_limit", self.length_limit, 1)
        at_least("beam", self.beam, 1)
        within("seed", self.seed, 0, 2**32 - 1)
        refuse_to_overwrite(self.output, self.input, *(self.checkpoint or ()))

    @property
    def checkpoints(self) -> list[str]:
        if not self.checkpoint:
            raise UserError("No model is named; add checkpoint=RUN, a run folder or an ARPA file.")
        return list(self.checkpoint)

    @cached_property
    def model(self) -> TrainedModel[Any]:
        if len(self.checkpoints) > 1:
            raise UserError("This task takes one model; give checkpoint one path, not a list.")
        return self.load(self.checkpoints[0])

    @property
    def source(self) -> str:
        """The input's name, for messages."""
        return source_name(str(self.input))

    def load(self, path: str) -> TrainedModel[Any]:
        model = store.load(path, self.device, self.encoding)
        model.length_limit = self.length_limit or model.length_limit
        if self.split_sentences is not None:
            model.preprocessing = replace(model.preprocessing, split_sentences=self.split_sentences)
        if self.beam and hasattr(model.settings, "beam"):
            model.settings = replace(model.settings, beam=self.beam)
        elif self.beam and len(self.checkpoints) == 1:
            raise UserError(f"A {model.kind} model has no beam; leave beam= out.")
        return model

    def sentences(self) -> Iterator[Sentence]:
        """Streams `input` through the model's own preprocessing."""
        if self.input is None:
            raise UserError("This task needs text; add input=FILE, or input=- for standard input.")
        model = self.model
        sentences = read_sentences(self.input, model.preprocessing, self.encoding)
        if model.preprocessing.split_sentences and self.split_sentences is None:
            sentences = _noting_splits(sentences, self.source)
        return watch(sentences, model.vocabulary, model.preprocessing, self.source)

    def chunks(self) -> Iterator[list[Sentence]]:
        """`sentences` in lists. A pause in a pipe ends a list, so that its writer is answered."""
        sentences = self.sentences()
        return chunks(sentences) if is_regular_file(str(self.input)) else live_chunks(sentences)


def _noting_splits(sentences: Iterator[Sentence], source: str) -> Iterator[Sentence]:
    """Says so when the results stop being one a line, since this command did not ask for it."""
    for number, sentence in enumerate(sentences, 1):
        yield sentence
        if sentence.line != number and not sentence.block:
            logger.info(
                f"{source} is split into sentences, as the model's training text was; "
                "split_sentences=false gives one result for each line."
            )
            break
    yield from sentences


def refuse_to_overwrite(output: str | None, *others: str | None) -> None:
    """Results never take the place of a file that the same command reads or writes."""
    files = [Path(p).expanduser().resolve() for p in (output, *others) if p and p != "-"]
    # A terminal may well be both read and written.
    if output and output != "-" and files[0] in files[1:] and not files[0].is_char_device():
        raise UserError(f"{output} is named twice, and would be overwritten; use another file.")


@contextmanager
def results(output: str | None) -> Iterator[TextIO]:
    """Standard output, or a file that appears whole or not at all, compressed as its name says."""
    if output is None or output == "-":
        yield sys.stdout
        return
    path = Path(output).expanduser()
    if path.is_dir():
        raise UserError(f"output={output} is a folder; name a file.")
    if path.exists() and not path.is_file():  # a pipe or a device, which must not be replaced
        try:
            with path.open("w", encoding="utf-8", newline="\n") as file:
                yield file
        except OSError as error:
            raise cannot_write(path, error) from error
        return
    with replacing(path.resolve()) as draft, draft.open("wb") as raw:
        packed = COMPRESSORS[path.suffix](raw) if path.suffix in COMPRESSORS else raw
        with TextIOWrapper(packed, encoding="utf-8", newline="\n") as text:
            yield text
