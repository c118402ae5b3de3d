"""From a line to its words."""

import re
import unicodedata
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Literal

from depngram_torch.errors import UserError
from depngram_torch.text import treebank_tokens

Tokenizer = Literal["whitespace", "moses", "treebank", "char"]

ASCII_SPACE = " \t\n\r\f\v"
WORD = re.compile(f"[^{ASCII_SPACE}]+")
UNKNOWN = re.compile("(<unk>|<UNK>)")
LONGEST_MOSES_LINE = 20_000  # characters; past it, each word is tokenised alone, once


def split_words(text: str) -> list[str]:
    """Split at ASCII white space alone, as KenLM does: a no-break space stays in its word."""
    # In printable text the space is the only separator that `split` knows.
    return text.split() if text.isprintable() else WORD.findall(text)


def tokenize(text: str, tokenizer: Tokenizer, language: str = "en") -> list[str]:
    """The words of `text`. No tokenizer splits `<unk>`."""
    if tokenizer == "whitespace":
        return split_words(text)
    split = _splitter(tokenizer, language)
    # Composed first, or an accent could be cut from its letter.
    pieces = UNKNOWN.split(unicodedata.normalize("NFC", text))
    words = split(pieces[0])
    for unknown, piece in zip(pieces[1::2], pieces[2::2], strict=True):
        words += [unknown, *split(piece)]
    return words


@cache
def _splitter(tokenizer: Tokenizer, language: str) -> Callable[[str], list[str]]:
    if tokenizer == "moses":
        return _moses(language)
    return treebank_tokens.tokenize if tokenizer == "treebank" else _characters


def _characters(text: str) -> list[str]:
    return list("".join(split_words(text)))


def _moses(language: str) -> Callable[[str], list[str]]:
    try:
        from sacremoses import MosesTokenizer
    except ImportError:
        raise UserError("data.tokenizer=moses needs a package: pip install sacremoses") from None
    moses = MosesTokenizer(language)

    @lru_cache(maxsize=1 << 16)
    def split_word(word: str) -> list[str]:
        return [word] if word.isalnum() else moses.tokenize(word, escape=False)

    def split(text: str) -> list[str]:
        if len(text) > LONGEST_MOSES_LINE:
            return [token for word in text.split() for token in split_word(word)]
        return moses.tokenize(text, escape=False)

    return split
