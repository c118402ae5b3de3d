"""The lines of a file, however it was saved. Every reader starts here."""

import codecs
import logging
from collections.abc import Iterator
from itertools import chain

from depngram_torch.errors import UserError
from depngram_torch.text import encodings
from depngram_torch.text.streams import Source, read_chunks, source_name

logger = logging.getLogger(__name__)


def read_lines(path: Source, encoding: str | None = None) -> Iterator[str]:
    """Lines without their ends, each as soon as it is whole. `path` may be "-" or compressed.

    LF, CRLF and CR end a line. A byte-order mark overrules `encoding`, whose default is UTF-8.
    """
    decoder = _Decoder(source_name(path), encoding)
    unfinished: list[str] = []
    after_cr = False
    for chunk in chain(read_chunks(path), [b""]):
        text = decoder.decode(chunk)
        if not text:
            continue
        # A CR ends its line at once, so the LF of a CRLF may come in the next chunk.
        skip_lf, after_cr = after_cr, text.endswith("\r")
        *lines, rest = _split_lines(text.removeprefix("\n") if skip_lf else text)
        if lines:
            lines[0] = "".join([*unfinished, lines[0]])
            unfinished.clear()
        unfinished.append(rest)
        decoder.line += len(lines)
        yield from lines
    if last := "".join(unfinished):
        yield last


def _split_lines(text: str) -> list[str]:
    # Files joined by `cat` have byte-order marks in the middle too.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").split("\n")


class _Decoder:
    """Decodes chunk after chunk, and says where and why it cannot."""

    def __init__(self, name: str, encoding: str | None) -> None:
        self.name = name
        self.line = 1  # where the next chunk starts
        self._use(encodings.codec_name(encoding or "utf-8"))
        self._may_guess = not encoding
        self._started = False
        self._all_ascii = True

    def decode(self, chunk: bytes) -> str:
        """An empty chunk marks the end."""
        if not self._started:
            self._started = True
            if evident := encodings.evident_encoding(chunk):
                self._use(evident)
                self._may_guess = self._all_ascii = False
        try:
            text = self._decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            text = self._decode_legacy(error, final=not chunk)
        except UnicodeError as error:
            raise UserError(f"{self.name} is not {self._encoding}: {error}.") from None
        if "\0" in text:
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
        if not self._encoding.startswith(("utf-16", "utf-32")) and _looks_binary(data):
            raise self._binary()
        place = f"{self.name}, line {self._line_after(before)}"
        fault = f"{place}: byte 0x{data[error.start]:02X} is not {self._encoding.upper()}"
        only_ascii = self._all_ascii and before.isascii()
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
        first, *others = likely or ["utf-8" if self._encoding != "utf-8" else "cp1252"]
        choices = "".join(f" or {other}" for other in others)
        raise UserError(f"{fault}. Mend that line, or try {_key(first + choices)}.") from None

    def _warn_if_really_utf8(self, chunk: bytes) -> None:
        """A code page takes any bytes, so naming one for a UTF-8 file would garble it quietly."""
        if not self._encoding.startswith("utf"):
            as_utf8 = encodings.decode_start(chunk, "utf-8")
            if as_utf8 and not as_utf8.isascii():
                logger.warning(
                    f"{self.name} looks like UTF-8 but is read as {self._encoding}; "
                    "if its letters come out wrong, leave data.encoding unset."
                )

    def _line_after(self, text: str) -> int:
        return self.line + len(_split_lines(text)) - 1

    def _binary(self, evidence: str = "") -> UserError:
        return UserError(f"{self.name} is a binary file{evidence}; give a text file.")


def _looks_binary(data: bytes) -> bool:
    return len(encodings.CONTROL.findall(data.decode("latin-1"))) > len(data) / 50


def _key(value: str) -> str:
    return f"data.encoding={value} (when evaluating, the key is encoding=)"
