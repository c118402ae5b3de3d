"""The earlier revisions of the tokenizers and the sentence splitter. Only old models use them.

A stored model goes on reading text as it was trained to. New runs use `Preprocessing` itself.
"""

import re
from collections.abc import Iterator
from functools import cache, partial
from unicodedata import normalize

from depngram_torch.text import sentence_ends, tokenizers
from depngram_torch.text.languages import lower
from depngram_torch.text.preprocessing import Preprocessing

INNER_APOSTROPHE = re.compile(r"(?<=\w)’(?=\w)")
OUTER_APOSTROPHE = re.compile(r"(?<=\w)’|’(?=\w)")


class Revision2(Preprocessing):
    """Tells curly quotes from straight ones, and splits prose by `sentencex` alone."""

    revision = 2

    @classmethod
    def language_code(cls, given: str) -> str:
        return super().language_code(given) if cls.revision == 2 else given

    def fold(self, text: str) -> str:
        if self.lowercase:
            text = lower(text, self.language) if self.revision == 2 else text.lower()
        return normalize("NFC", text)

    def sentence_starts(self, paragraph: str) -> Iterator[int]:
        spans = sentence_ends.sentencex_spans(paragraph, self.language)
        small = {start for start, _ in spans if paragraph[start].islower()}
        return sentence_ends.span_starts(paragraph, spans, set() if paragraph.islower() else small)

    def starts_in_mid_sentence(self, line: str, first_line: str) -> bool:
        return line[0].islower() and not first_line.islower()

    def _tokenize(self, text: str) -> list[str]:
        if self.tokenizer not in ("moses", "treebank"):
            return super()._tokenize(text)
        split = _splitter(self.tokenizer, self.language, self.revision)
        return tokenizers.split_around_unknown(split, text)


class Revision1(Revision2):
    """Also lower-cases every language alike, takes a language's name as it is typed, and cuts
    words at joiners, at some marks and, in `moses`, at ’."""

    revision = 1


def preprocessing_class(revision: int) -> type[Preprocessing]:
    return {kind.revision: kind for kind in (Revision1, Revision2, Preprocessing)}[revision]


def respell_words(words: list[str], preprocessing: Preprocessing) -> list[str]:
    """An older revision's words as a newer one spells them, where no other word is so spelt."""
    words, taken = list(words), set(words)
    for place, token in enumerate(preprocessing.tokens(list(words))):
        # Lower-casing again would turn the token of all numbers, N, into n.
        if token not in taken and token != words[place].lower():
            words[place] = token
            taken.add(token)
    return words


@cache
def _splitter(tokenizer: str, language: str, revision: int) -> tokenizers.Splitter:
    if revision == 1:
        return tokenizers.moses(language) if tokenizer == "moses" else tokenizers.treebank
    if tokenizer == "treebank":
        return partial(tokenizers.keeping_joined, tokenizers.treebank, frozenset())
    split = tokenizers.moses_keeping_joined(language)
    # At a word's edge, ’ is an apostrophe unless the line opens a quotation that it may close.
    return lambda text: split(
        (INNER_APOSTROPHE if "‘" in text else OUTER_APOSTROPHE).sub("'", text)
    )
