"""Read ARPA files, the text form of a back-off model, by KenLM's rules or more leniently."""

import logging
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import torch

from depngram_torch.corpus.vocabulary import BOS, EOS, SPECIALS, UNK, Vocabulary
from depngram_torch.counts.arpa.fields import Fields, NotANumber, WordIndex
from depngram_torch.counts.arpa.index import Section, index_sections, warn_of_repeats
from depngram_torch.counts.backoff import LN10, BackoffModel
from depngram_torch.counts.backoff_queries import Ints
from depngram_torch.errors import UserError
from depngram_torch.io.files import LONGEST_LINE, EncodingError, line_too_long, open_text

logger = logging.getLogger(__name__)

MISSING_UNK = -100.0  # KenLM's log10 p(<unk>) for a file that has none
ROUNDING = 0.01  # a log10 probability up to this is taken for 0
BLOCK_SIZE = 1 << 18  # characters parsed at a time: the work arrays then stay in the cache
COUNT = re.compile(rb"ngram(\d{1,4})=\+?(\d{1,18})")
OTHER_FORMATS = {
    r"mmap lm ": "KenLM's binary format; give the ARPA file that build_binary made it from",
    r"SRILM_BINARY": "SRILM's binary format; convert it with ngram -lm FILE -write-lm OUT",
    r"Q?blmt|qARPA": "a format of IRSTLM's own; convert it with compile-lm --text=yes FILE OUT",
}


def read_arpa(
    path: str | Path, device: torch.device, encoding: str | None = None
) -> tuple[BackoffModel, Vocabulary]:
    """The model in a file, which may be pruned or compressed, and its words.

    `encoding` is that of a file that is not UTF-8. It is also the input's, so it may not be meant.
    """
    try:
        return _read_model(_Reader(path, None), device)
    except EncodingError:
        if encoding is None:
            raise
    return _read_model(_Reader(path, encoding), device)


def _read_model(reader: "_Reader", device: torch.device) -> tuple[BackoffModel, Vocabulary]:
    sizes = reader.header()
    unigrams, spellings = reader.unigrams(sizes[0])
    vocabulary = _vocabulary(list(map(bytes.decode, spellings)))
    sections = [unigrams]
    for order, size in enumerate(sizes[1:], 2):
        sections.append(reader.ngrams(order, size, top=order == len(sizes)))
    reader.close()
    tensors = index_sections(sections, vocabulary, reader.path, reader.interpolated).tensors()
    return BackoffModel.from_tensors({k: v.to(device) for k, v in tensors.items()}), vocabulary


@dataclass
class _Rows:
    """Some lines of a section."""

    fields: Fields
    log_probs: np.ndarray
    log_backoffs: np.ndarray


class _Reader:
    """Takes the file a block of lines at a time. A marker line starts with a backslash."""

    def __init__(self, path: str | Path, encoding: str | None) -> None:
        self.path = path
        self.blocks = self._blocks(encoding)
        self.rest = b""  # what is left of the block at hand
        self.line = 1  # where the lines that are being read begin
        self.marker: bytes | None = None  # the last one read; None at the end of the file
        self.interpolated = False  # IRSTLM's iARPA
        self.rounded: list[int] = []  # the lines whose log probability was just above 0

    def header(self) -> list[int]:
        """The number of N-grams of each order."""
        while self.marker != b"\\data\\":  # anything before it is a comment
            for lines in self._until_marker():
                self.line += lines.count(b"\n")
            if self.marker is None:
                raise UserError(f"{self.path} has no \\data\\ line; give an ARPA file or a run.")
        sizes: list[int] = []
        for lines in self._until_marker():
            for line in lines.splitlines():
                match = COUNT.match(b"".join(line.split()))
                if match and int(match[1]) == len(sizes) + 1:
                    sizes.append(int(match[2]))
                elif line.strip():
                    raise self._error(f"expected 'ngram {len(sizes) + 1}=COUNT'")
                self.line += 1
        if not sizes:
            raise self._marker_error("expected 'ngram 1=COUNT'")
        return sizes

    def unigrams(self, size: int) -> tuple[Section, list[bytes]]:
        """The section, and the spelling of each id."""
        entries: list[tuple[bytes, float, float]] = []
        for rows in self._section(1, size):
            words = rows.fields.spellings(rows.fields.firsts + 1)
            entries += zip(words, rows.log_probs.tolist(), rows.log_backoffs.tolist(), strict=True)
        ids = {word.encode(): index for index, word in enumerate(SPECIALS)}
        values: dict[int, tuple[float, float]] = {}
        repeats = []
        for word, log_prob, log_backoff in entries:
            index = UNK if word == b"<UNK>" else ids.setdefault(word, len(ids))
            if index not in values:
                values[index] = log_prob, log_backoff
            elif index == UNK:  # KenLM has one place for both spellings, which the later fills
                values[index] = log_prob, log_backoff
                logger.warning(
                    f"{self.path} lists <unk> or <UNK> twice; both are the unknown word, and the "
                    "last line counts, as in KenLM."
                )
            else:
                repeats.append(word)
        if repeats:
            warn_of_repeats(self.path, repeats[0].decode(), len(repeats))
        if BOS not in values or EOS not in values:
            raise UserError(
                f"{self.path} lacks the 1-gram <s> or </s>; build it with sentence markers."
            )
        if UNK not in values:
            values[UNK] = MISSING_UNK * LN10, 0.0
            logger.warning(
                f"{self.path} has no <unk>; each unknown word gets log10 p = {MISSING_UNK:g}, "
                "as in KenLM."
            )
        # An editor may have composed or decomposed the accents of some lines only.
        respelt = {
            unicodedata.normalize(form, word.decode()).encode(): index
            for word, index in ids.items()
            if not word.isascii()
            for form in ("NFC", "NFD")
        }
        self.index = WordIndex(respelt | ids | {b"<UNK>": UNK})
        log_probs, log_backoffs = np.array([values[i] for i in range(len(ids))], "f4").T.copy()
        return Section([np.arange(len(ids), dtype=np.int32)], log_probs, log_backoffs), list(ids)

    def ngrams(self, order: int, size: int, top: bool) -> Section:
        try:
            words = [np.empty(size, np.int32) for _ in range(order)]
            section = Section(words, np.empty(size, "f4"), np.empty(0 if top else size, "f4"))
        except (MemoryError, ValueError):
            raise UserError(
                f"{self.path} announces {size:,} {order}-grams, which do not fit in memory; "
                "mend that count, or prune the model."
            ) from None
        done = 0
        for rows in self._section(order, size):
            fields = rows.fields
            places = (fields.firsts + np.arange(1, order + 1)[:, None]).ravel()
            ids = self.index.find(fields, places)
            if ids.min() < 0:
                field = int(places[ids < 0].min())
                word = fields.spelling(field).decode()
                raise self._error(f"{word!r:.40} is not a 1-gram", fields, field)
            span = slice(done, done := done + len(fields.firsts))
            for column, found in zip(words, ids.reshape(order, -1), strict=True):
                column[span] = found
            section.log_probs[span] = rows.log_probs
            if not top:
                section.log_backoffs[span] = rows.log_backoffs
        return section

    def close(self) -> None:
        self._expect("\\end\\")
        for _ in self.blocks:  # a compressed file's checksum comes last
            pass
        if self.rounded:
            others = f", as on {len(self.rounded) - 1:,} later lines" if self.rounded[1:] else ""
            logger.warning(
                f"{self.path}, line {self.rounded[0]}: a log probability is just above 0{others}; "
                "that is taken for rounding, and read as 0."
            )

    def _section(self, order: int, size: int) -> Iterator[_Rows]:
        self._expect(f"\\{order}-grams:")
        found = 0
        for lines in self._until_marker():
            fields = Fields(lines)
            if len(fields.firsts):
                rows = self._numbers(fields, order)
                found += len(fields.firsts)
                if found <= size:
                    yield rows
            self.line += fields.line_count
        if found != size:
            raise self._marker_error(f"found {found} {order}-grams, not {size}")

    def _numbers(self, fields: Fields, order: int) -> _Rows:
        """Check each line's shape, and read its numbers as natural logarithms."""
        shape = f"expected a log probability, {order} word(s) and perhaps a back-off weight"
        weighted = fields.counts == order + 2
        if len(wrong := fields.firsts[~weighted & (fields.counts != order + 1)]):
            raise self._error(shape, fields, wrong[0])
        places = np.concatenate([fields.firsts, fields.firsts[weighted] + (order + 1)])
        try:
            numbers = fields.numbers(places)
        except NotANumber as error:
            raise self._error(shape, fields, *error.args) from None
        log_probs, weights = np.split(numbers, [len(weighted)])
        if not (log_probs.max() <= 0 and weights.max(initial=0) < 1e30):  # NaN fails too
            bad = np.concatenate([~(log_probs <= ROUNDING), ~(weights < 1e30)])
            if bad.any():
                fault = "a log probability is above 0, or a weight is not a number"
                raise self._error(fault, fields, places[bad].min())
            self._round(fields, fields.firsts[log_probs > 0])
            np.minimum(log_probs, 0, out=log_probs)
        with np.errstate(over="ignore"):
            logs = (numbers * LN10).astype(np.float32)
        log_backoffs = np.zeros(len(weighted), np.float32)
        log_backoffs[weighted] = logs[len(weighted) :]
        return _Rows(fields, logs[: len(weighted)], log_backoffs)

    def _round(self, fields: Fields, places: Ints) -> None:
        breaks = np.flatnonzero(fields.bytes == ord("\n"))
        self.rounded += (self.line - 1 + breaks.searchsorted(fields.starts[places])).tolist()

    def _until_marker(self) -> Iterator[bytes]:
        """Blocks of lines, which the caller counts; then `marker` is the line after them."""
        self.marker = None
        for block in chain([self.rest], self.blocks):
            at = block.find(b"\\")
            while at >= 0:
                start, end = block.rfind(b"\n", 0, at) + 1, block.index(b"\n", at) + 1
                if not block[start:at].strip():
                    yield block[:start]
                    self.marker, self.rest = block[at:end].strip(), block[end:]
                    self.line += 1
                    return
                at = block.find(b"\\", end)
            yield block
        self.rest = b""

    def _blocks(self, encoding: str | None) -> Iterator[bytes]:
        """The file in UTF-8, as blocks of whole lines, each of which ends with LF."""
        with open_text(self.path, encoding) as file:
            block = file.readline(LONGEST_LINE)
            self._check_format(block)
            while block := block + file.read(BLOCK_SIZE) + file.readline(LONGEST_LINE):
                if "\0" in block:
                    line = self.line + block.count("\n", 0, block.index("\0"))
                    raise EncodingError(self.path, line, file.encoding)
                if len(block) - block.rfind("\n") > LONGEST_LINE:
                    raise line_too_long(self.path, self.line + block.count("\n"))
                yield (block if block.endswith("\n") else f"{block}\n").encode()
                block = ""

    def _check_format(self, first_line: str) -> None:
        self.interpolated = first_line.split()[:1] == ["iARPA"]
        for signature, advice in OTHER_FORMATS.items():
            if re.match(signature, first_line):
                raise UserError(f"{self.path} is in {advice}.")

    def _expect(self, marker: str) -> None:
        if self.marker != marker.encode():
            raise self._marker_error(f"expected {marker}")

    def _marker_error(self, cause: str) -> UserError:
        self.line -= 1
        if self.marker is None:
            return UserError(
                f"{self.path}, line {self.line}: {cause}. "
                "The file is cut short: copy it again, or rebuild the ARPA file."
            )
        return self._error(cause)

    def _error(self, cause: str, fields: Fields | None = None, field: int = 0) -> UserError:
        line = self.line + (fields.lines_before(field) if fields else 0)
        return UserError(f"{self.path}, line {line}: {cause}. Mend it, or rebuild the ARPA file.")


def _vocabulary(words: list[str]) -> Vocabulary:
    """Text is normalised to NFC, so the words must be, unless the file has both spellings."""
    taken = set(words)
    for index, word in enumerate(words):
        composed = unicodedata.normalize("NFC", word)
        if composed not in taken:
            taken.add(composed)
            words[index] = composed
    return Vocabulary(words)
