"""Where a task's results go."""

import bz2
import gzip
import lzma
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from io import TextIOWrapper
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from depngram_torch.errors import UserError
from depngram_torch.runtime.atomic import cannot_write, replacing

COMPRESSORS: dict[str, Callable[[BinaryIO], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    ".bz2": partial(bz2.BZ2File, mode="wb"),
    ".xz": partial(lzma.LZMAFile, mode="wb"),
}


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
            with path.open("w", encoding="utf-8") as file:
                yield file
        except OSError as error:
            raise cannot_write(path, error) from error
        return
    with replacing(path.resolve()) as draft, draft.open("wb") as raw:
        packed = COMPRESSORS[path.suffix](raw) if path.suffix in COMPRESSORS else raw
        with TextIOWrapper(packed, encoding="utf-8", newline="\n") as text:
            yield text
