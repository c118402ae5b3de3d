"""What `evaluate.py` hands to a task."""

import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from depngram_torch.cli.output import refuse_to_overwrite
from depngram_torch.errors import UserError
from depngram_torch.models import store
from depngram_torch.models.base import LanguageModel
from depngram_torch.settings import at_least, within
from depngram_torch.tasks.streaming import chunks, live_chunks
from depngram_torch.text.diagnostics import watch
from depngram_torch.text.files import source_name
from depngram_torch.text.reader import read_sentences
from depngram_torch.text.sentence import Sentence


@dataclass(frozen=True)
class Request:
    """The keys that all tasks share."""

    checkpoint: tuple[str, ...] | None = None
    input: str | None = None
    output: str | None = None
    encoding: str | None = None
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
    def model(self) -> LanguageModel[Any]:
        if len(self.checkpoints) > 1:
            raise UserError("This task takes one model; give checkpoint one path, not a list.")
        return self.load(self.checkpoints[0])

    @property
    def source(self) -> str:
        """The input's name, for messages."""
        return source_name(str(self.input))

    def load(self, path: str) -> LanguageModel[Any]:
        model = store.load(path, self.device)
        model.length_limit = self.length_limit or model.length_limit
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
        return watch(sentences, model.vocabulary, model.preprocessing, self.source)

    def chunks(self) -> Iterator[list[Sentence]]:
        """`sentences` in lists. A pause in a pipe ends a list, so that its writer is answered."""
        sentences = self.sentences()
        if self.input == "-":
            is_file = stat.S_ISREG(os.fstat(0).st_mode)
        else:
            is_file = Path(str(self.input)).expanduser().is_file()
        return chunks(sentences) if is_file else live_chunks(sentences)
