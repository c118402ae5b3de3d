"""The lines of a file, however it was saved. Every reader starts here."""

import bz2
import codecs
import gzip
import io
import logging
import lzma
import os
import re
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from depngram_torch.errors import UserError
from depngram_torch.io import encodings

logger = logging.getLogger(__name__)

Source = str | os.PathLike[str]  # "-" is standard input

CHUNK_BYTES = 1 << 18
LONGEST_LINE = 64 << 20  # bytes; `War and Peace` has three million
SIGNATURE_BYTES = 10
DAMAGE = re.compile("[\0\udc80-\udcff]")  # a zero byte, or one that "surrogateescape" let through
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


class NotText(UserError):
    """A file that was taken for plain text is plainly something else."""


class Unreadable(str):
    """An empty string in the place of a line that could not be read."""

    fault: str

    @classmethod
    def because(cls, fault: str) -> "Unreadable":
        line = cls()
        line.fault = fault
        return line


def source_name(path: Source) -> str:
    """What a message calls this input."""
    return "standard input" if path == "-" else os.fspath(path)


def is_regular_file(path: Source) -> bool:
    """Whether all of the input is there already, as that of a pipe or a terminal is not."""
    try:
        status = os.fstat(0) if path == "-" else Path(path).expanduser().stat()
    except (OSError, RuntimeError, ValueError):
        return False
    return stat.S_ISREG(status.st_mode)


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


def check_readable(path: Source) -> None:
    """Raise now what reading a missing file or a folder would raise later."""
    file = Path(os.path.expanduser(path))  # noqa: PTH111 (Path's raises on an unknown ~user)
    with suppress(OSError):  # such as a name that is too long, which opening it reports
        if file.is_dir():
            raise UserError(f"{file} is a folder; name a file in it.")
        if path != "-" and not file.exists():
            where = "" if file.is_absolute() else f" in {Path.cwd()}"
            raise UserError(f"{file} does not exist{where}; check the path.")


def _open(path: Source) -> io.BufferedReader:
    try:
        return Path(os.path.expanduser(path)).open("rb")  # noqa: PTH111
    except OSError:
        check_readable(path)
        raise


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


def read_lines(
    path: Source, encoding: str | None = None, skip_long: bool = False, skip_damaged: bool = False
) -> Iterator[str]:
    """Lines without their ends, each as soon as it is whole. `path` may be "-" or compressed.

    LF, CRLF and CR end a line. A byte-order mark overrules `encoding`, whose default is UTF-8.
    A line over `LONGEST_LINE` is an error, or with `skip_long` comes as `Unreadable`. So does one
    with bytes that are not text, with `skip_damaged`.
    """
    decoder = _Decoder(source_name(path), encoding, skip_damaged)
    unfinished: list[str] = []
    unfinished_bytes = 0
    after_cr = False

    def finished() -> str:
        if unfinished_bytes > LONGEST_LINE:
            return Unreadable.because(_over_the_limit())
        return "".join(unfinished)

    for chunk in chain(read_chunks(path), [b""]):
        text = decoder.decode(chunk)
        if not text:
            continue
        # A CR ends its line at once, so the LF of a CRLF may come in the next chunk.
        skip_lf, after_cr = after_cr, text.endswith("\r")
        first, *lines = _split_lines(text.removeprefix("\n") if skip_lf else text)
        unfinished_bytes += _size(first)
        unfinished.append(first)
        if unfinished_bytes > LONGEST_LINE:
            if not skip_long:
                raise line_too_long(decoder.name, decoder.line)
            unfinished.clear()
        if lines:
            rest, lines = lines[-1], [finished(), *lines[:-1]]
            unfinished[:], unfinished_bytes = [rest], _size(rest)
            decoder.line += len(lines)
            yield from map(_unless_damaged, lines) if decoder.damaged else lines
    if unfinished_bytes:
        yield _unless_damaged(finished()) if decoder.damaged else finished()


def _unless_damaged(line: str) -> str:
    if found := DAMAGE.search(line):
        return Unreadable.because(f"byte 0x{ord(found[0]) & 0xFF:02X} is not text in UTF-8")
    return line


def _over_the_limit() -> str:
    return f"the line is over the limit of {LONGEST_LINE:,} bytes"


def line_too_long(name: str, line: int) -> UserError:
    return UserError(f"{name}, line {line}: {_over_the_limit()}; break it into shorter lines.")


def _size(text: str) -> int:
    return len(text.encode("utf-8", "surrogatepass"))


def _split_lines(text: str) -> list[str]:
    # Files joined by `cat` have byte-order marks in the middle too.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").split("\n")


class _Decoder:
    """Decodes chunk after chunk, and says where and why it cannot."""

    def __init__(self, name: str, encoding: str | None, tolerant: bool) -> None:
        self.name = name
        self.damaged = False  # whether bad bytes were let through, as they are if `tolerant`
        self._tolerant = tolerant
        self.line = 1  # where the next chunk starts
        self._use(encodings.codec_name(encoding or "utf-8"))
        self._may_guess = not encoding
        self._started = self._evident = False
        self._all_ascii = True

    def decode(self, chunk: bytes) -> str:
        """An empty chunk marks the end."""
        if not self._started:
            self._started = True
            if evident := encodings.evident_encoding(chunk):
                self._use(evident)
                self._evident = True
                self._may_guess = self._all_ascii = False
        try:
            text = self._decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            text = self._decode_legacy(error, final=not chunk)
        except UnicodeError as error:
            raise UserError(f"{self.name} is not {self._encoding}: {error}.") from None
        if "\0" in text and self._tolerant and not self._is_binary(chunk):
            self.damaged = True
        elif "\0" in text:
            line = self._line_after(text.partition("\0")[0])
            raise self._binary(f" (line {line} has a zero byte)")
        if self._all_ascii and not text.isascii():
            self._all_ascii = False
            self._warn_if_really_utf8(chunk)
        return text

    def _use(self, encoding: str) -> None:
        self._encoding = encoding
        self._decoder = codecs.getincrementaldecoder(encoding)()

    def _decode_legacy(self, error: UnicodeDecodeError, final: bool) -> str:
        """Go on in a code page if just one fits, and nothing so far was UTF-8 beyond ASCII."""
        data = error.object
        before = data[: error.start].decode(self._encoding, "replace")
        if self._is_binary(data):
            raise self._binary()
        place = f"{self.name}, line {self._line_after(before)}"
        fault = f"{place}: byte 0x{data[error.start]:02X} is not {self._encoding.upper()}"
        only_ascii = self._all_ascii and before.isascii()
        # A code page that makes sense of the bytes shows another encoding, and not damage.
        is_damage = not only_ascii or not encodings.likely_code_pages(data)
        if self._tolerant and self._encoding == "utf-8" and is_damage:
            self._decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
            self.damaged = True
            return self._decoder.decode(data, final)
        if self._evident:
            raise UserError(f"{fault}, as the file's start is. Mend that line.") from None
        if self._encoding == "utf-8" and not only_ascii:
            raise UserError(
                f"{fault}, though the text before it is, so no data.encoding= fits. Mend that line."
            ) from None
        likely = [page for page in encodings.likely_code_pages(data) if page != self._encoding]
        if self._may_guess and len(likely) == 1:
            logger.warning(f"{fault}; reading it as {likely[0]}. If not, set {_key('NAME')}.")
            self._use(likely[0])
            self._may_guess = False
            return self.decode(data) + (self.decode(b"") if final else "")
        # The last of these takes any bytes.
        fitting = (page for page in ("utf-8", "cp1252", "latin-1") if _decodes(data, page, final))
        first, *others = likely or [next(page for page in fitting if page != self._encoding)]
        choices = "".join(f" or {other}" for other in others)
        raise UserError(f"{fault}. Mend that line, or try {_key(first + choices)}.") from None

    def _warn_if_really_utf8(self, chunk: bytes) -> None:
        """A code page takes any bytes, so naming one for a UTF-8 file would garble it quietly."""
        if not self._encoding.startswith("utf"):
            as_utf8 = encodings.decode_start(chunk, "utf-8")
            if as_utf8 and not as_utf8.isascii():
                logger.warning(
                    f"{self.name} looks like UTF-8 but is read as {self._encoding}; "
                    "if its letters come out wrong, leave the encoding key out."
                )

    def _is_binary(self, data: bytes) -> bool:
        if self._encoding.startswith(("utf-16", "utf-32")) or (self._tolerant and self.line > 1):
            return False
        return _looks_binary(data)

    def _line_after(self, text: str) -> int:
        return self.line + len(_split_lines(text)) - 1

    def _binary(self, evidence: str = "") -> UserError:
        return UserError(f"{self.name} is a binary file{evidence}; give a text file.")


def _decodes(data: bytes, encoding: str, final: bool) -> bool:
    return encodings.decode_start(data + b"\n" * final, encoding) is not None


def _looks_binary(data: bytes) -> bool:
    return len(encodings.CONTROL.findall(data.decode("latin-1"))) > len(data) / 50


def _key(value: str) -> str:
    return f"data.encoding={value} (when evaluating, the key is encoding=)"
