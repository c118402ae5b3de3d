"""The lines of a text file, which may be compressed. Every reader starts here."""

import codecs
import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from xopen import xopen

from depngram_torch.errors import UserError
from depngram_torch.io.workbooks import is_workbook, read_sheets

Source = str | os.PathLike[str]  # "-" is standard input

LONGEST_LINE = 64 << 20  # characters; `War and Peace` has three million
COMPRESSED = (".gz", ".bz2", ".xz", ".zst")
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, which is its first half
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

# Bytes that do not decode become NUL, which is refused too, so one search finds the line of both.
codecs.register_error("nul", lambda error: ("\0", error.end))  # type: ignore[attr-defined]


class MisreadInput(UserError):
    """The input is not what it was taken for, so what was read of it must not be scored."""


class EncodingError(UserError):
    """A line has bytes that do not decode, or a NUL."""

    def __init__(self, path: Source, line: int, encoding: str) -> None:
        super().__init__(
            f"{source_name(path)}, line {line}: this is not text in "
            f"{encoding.removesuffix('-sig').upper()}. If the file has another encoding, such as "
            "cp1252 or utf-16-le, name it with encoding= (in training, data.encoding=); if it is "
            "damaged or binary, mend or replace it."
        )


class Unreadable(str):
    """An empty string in the place of a line that is longer than `LONGEST_LINE`."""

    fault = f"the line is over the limit of {LONGEST_LINE:,} characters"


def source_name(path: Source) -> str:
    """What a message calls this input."""
    return "standard input" if path == "-" else os.fspath(path)


def format_ending(path: Source) -> str:
    """The ending that names a file's format, in lower case: ".csv" for `Items.CSV.gz`."""
    name = Path(os.fspath(path).lower())
    return Path(name.stem).suffix if name.suffix in COMPRESSED else name.suffix


def is_regular_file(path: Source) -> bool:
    """Whether all of the input is there already, as that of a pipe or a terminal is not."""
    try:
        status = os.fstat(0) if path == "-" else Path(path).expanduser().stat()
    except (OSError, RuntimeError, ValueError):
        return False
    return stat.S_ISREG(status.st_mode)


def check_readable(path: Source) -> None:
    """Raise now what reading a missing file or a folder would raise later."""
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (Path's raises on an unknown ~user)
    with suppress(OSError):  # such as a name that is too long, which opening it reports
        if file.is_dir():
            raise UserError(f"{file} is a folder; name a file in it.")
        if path != "-" and not file.exists():
            where = "" if file.is_absolute() else f" in {Path.cwd()}"
            raise UserError(f"{file} does not exist{where}; check the path.")


def check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)  # unlike a look-up, this refuses base64 and its kind
    except (LookupError, ValueError):
        raise UserError(
            f"encoding={encoding} is unknown; use a name such as utf-8, cp1252 or shift_jis."
        ) from None


@contextmanager
def open_text(path: Source, encoding: str | None = None) -> Iterator[TextIO]:
    """Opens a file in UTF-8, or in what its byte-order mark or else `encoding` says.

    Bytes that do not decode come as NUL, for which the caller raises `EncodingError`.
    """
    name, encoding = source_name(path), encoding or "utf-8"
    check_encoding(encoding)
    check_readable(path)
    try:
        file = sys.stdin.buffer if path == "-" else os.path.expanduser(path)  # noqa: PTH111
        binary: Any = xopen(file, "rb", threads=0)
        start = binary.peek(4)
        marked = (codec for mark, codec in BYTE_ORDER_MARKS.items() if start.startswith(mark))
        text = io.TextIOWrapper(binary, next(marked, encoding), "nul")
        try:
            yield text
        finally:
            if path != "-":
                text.close()
            elif not text.closed:
                text.detach()  # which leaves standard input open
    except (UserError, MemoryError):
        raise
    except UnicodeError:  # utf-16 was named, and no mark gives the order of its bytes
        raise EncodingError(path, 1, encoding) from None
    except Exception as error:  # each decompressor has errors of its own
        if isinstance(error, OSError) and error.strerror:
            raise UserError(f"Cannot read {name}: {error.strerror.lower()}.") from None
        raise UserError(f"{name} is cut short or damaged ({error}); copy it again.") from None


def read_lines(path: Source, encoding: str | None = None, skip_long: bool = False) -> Iterator[str]:
    """Lines without their ends, each as soon as it is whole. LF, CRLF and CR end a line.

    A line over `LONGEST_LINE` is an error, or with `skip_long` comes as `Unreadable`.
    The lines of a workbook are the rows of its first sheet, with tabs between the cells.
    """
    if is_workbook(name := source_name(path)):
        check_readable(path)
        for cells in next(iter(read_sheets(name).values()), ()):
            yield "\t".join(" ".join(cell.split()) for cell in cells)
        return
    with open_text(path, encoding) as file:
        pieces = iter(partial(file.readline, LONGEST_LINE + 1), "")
        for number, line in enumerate(pieces, 1):
            if "\0" in line:
                raise EncodingError(path, number, file.encoding)
            line = line.removesuffix("\n")
            if len(line) <= LONGEST_LINE:
                yield line.replace("\ufeff", "")  # files joined by `cat` have marks in the middle
            elif skip_long:
                next((piece for piece in pieces if piece.endswith("\n")), None)
                yield Unreadable()
            else:
                raise line_too_long(path, number)


def line_too_long(path: Source, line: int) -> UserError:
    place = f"{source_name(path)}, line {line}"
    return UserError(f"{place}: {Unreadable.fault}; break it into shorter lines.")
