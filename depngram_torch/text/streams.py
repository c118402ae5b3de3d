"""The bytes of a file or a pipe, decompressed, as soon as they arrive."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from depngram_torch.errors import UserError

Source = str | os.PathLike[str]  # "-" is standard input

CHUNK_BYTES = 1 << 18
SIGNATURE_BYTES = 10
DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an office document",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"%PDF-": "a PDF",
}


def source_name(path: Source) -> str:
    """What a message calls this input."""
    return "standard input" if path == "-" else os.fspath(path)


def read_chunks(path: Source) -> Iterator[bytes]:
    """Non-empty pieces of the content. The first is long enough to show a byte-order mark."""
    name = source_name(path)
    try:
        with ExitStack() as stack:
            stream: Any = sys.stdin.buffer if path == "-" else stack.enter_context(_open(path))
            head = _read_head(stream)
            for signature, decompressor in DECOMPRESSORS.items():
                if re.match(signature, head):
                    whole = io.BufferedReader(_Rewound(head, stream))
                    stream = stack.enter_context(decompressor(whole))
                    head = _read_head(stream)
            for signature, kind in OTHER_FORMATS.items():
                if head.startswith(signature):
                    raise UserError(f"{name} is {kind}; give plain text, or gzip, bzip2 or xz.")
            while head:
                yield head
                head = stream.read1(CHUNK_BYTES)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise UserError(f"Cannot read {name}: {error.strerror.lower()}.") from None
        raise UserError(f"{name} is cut short or damaged ({error}); copy it again.") from None


def _open(path: Source) -> io.BufferedReader:
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (Path's raises on an unknown ~user)
    if file.is_dir():
        raise UserError(f"{file} is a folder; name a file in it.")
    if not file.exists():
        where = "" if file.is_absolute() else f" in {Path.cwd()}"
        raise UserError(f"{file} does not exist{where}; check the path.")
    return file.open("rb")


def _read_head(stream: io.BufferedIOBase) -> bytes:
    """Enough bytes to tell the format, without waiting on a pipe that has sent a whole line."""
    head = b""
    while len(head) < SIGNATURE_BYTES and b"\n" not in head and b"\r" not in head:
        more = stream.read1(CHUNK_BYTES)
        if not more:
            break
        head += more
    return head


class _Rewound(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: io.BufferedIOBase) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._head.readinto(buffer) or self._rest.readinto1(buffer)
