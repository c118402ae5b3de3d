"""Subword pieces, by the user's own SentencePiece model."""

import base64
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import regex

from depngram_torch.errors import UserError

WORD_START = "▁"  # SentencePiece's sign for the space before a word
BYTE_PIECE = re.compile(r"<0x([0-9A-F]{2})>")
CONTINUATION_BYTES = range(0x80, 0xC0)  # of UTF-8
OTHER_SPACES = str.maketrans("\t\n\r\f\v", " " * 5)
MARK_VARIANTS = ("'’‘", '"“”„')

# What is one word and is not cut into pieces: `<unk>`, and what preprocessing drops or replaces.
WHOLE_UNKNOWN = "<unk>|<UNK>"
WHOLE_NUMBER = r"(?<!\w)\d+(?:[.,:/-]\d+)*(?!\w)"
MARK = r"[[\p{P}`]--[%‰&#@§％＆＃＠]]"
WHOLE_MARKS = rf"(?<!\w){MARK}+|{MARK}{{2,}}|{MARK}(?!\w)"


def read_pieces(path: str) -> str:
    """A SentencePiece model file as base64, in which form it is stored with our model."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise UserError(f"Cannot read data.pieces={path}: {error.strerror}.") from None
    stored = base64.b64encode(content).decode("ascii")
    piece_model(stored, f"data.pieces={path}")
    return stored


@cache
def piece_model(stored: str, name: str = "The stored data.pieces") -> "PieceModel":
    try:
        import sentencepiece
    except ImportError:
        raise UserError(
            "data.tokenizer=sentencepiece needs a package: pip install sentencepiece"
        ) from None
    processor = sentencepiece.SentencePieceProcessor()
    try:
        processor.LoadFromSerializedProto(base64.b64decode(stored))
    except (RuntimeError, OSError, ValueError):
        raise UserError(
            f"{name} is not a SentencePiece model; give the .model file that spm_train wrote."
        ) from None
    return PieceModel(processor)


class PieceModel:
    """Cuts text as SentencePiece does, but reads a quote that it lacks as one that it has."""

    def __init__(self, processor: Any) -> None:
        self._processor = processor
        self._respelling = dict(OTHER_SPACES)
        for variants in MARK_VARIANTS:
            known = [mark for mark in variants if processor.piece_to_id(mark) != processor.unk_id()]
            if known:
                self._respelling |= {ord(m): ord(known[0]) for m in variants if m not in known}

    def split(self, text: str, whole_numbers: bool, whole_marks: bool) -> list[str]:
        """The pieces of `text`. Numbers, and marks outside words, are left whole on request."""
        words = []
        for number, part in enumerate(_whole(whole_numbers, whole_marks).split(text)):
            if number % 2:
                words.append(part)
            elif part := part.translate(self._respelling).strip(" "):
                words += self._processor.encode(part, out_type=str)
        return words

    def joined(self, pieces: Sequence[str]) -> str:
        return self._processor.decode_pieces(list(pieces))

    def normalised(self, text: str) -> str:
        """The characters that the pieces of `text` spell."""
        return self._processor.normalize(text.translate(self._respelling)).replace(WORD_START, "")


def spelling(piece: str) -> str:
    """A piece's own characters. Of the bytes of one character, the first stands for it."""
    if byte := BYTE_PIECE.fullmatch(piece):
        return "" if int(byte[1], 16) in CONTINUATION_BYTES else chr(int(byte[1], 16))
    return piece.replace(WORD_START, "")


@cache
def _whole(numbers: bool, marks: bool) -> regex.Pattern[str]:
    patterns = [WHOLE_UNKNOWN, *[WHOLE_NUMBER] * numbers, *[WHOLE_MARKS] * marks]
    return regex.compile(f"({'|'.join(patterns)})", regex.VERSION1)
