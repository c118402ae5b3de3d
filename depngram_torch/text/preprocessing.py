"""From a line of text to the tokens that a model reads. A model stores these settings."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, KeysView, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import repeat
from sys import intern
from typing import Any, ClassVar, Literal, TypeVar, get_args
from unicodedata import normalize

from depngram_torch.errors import UserError
from depngram_torch.text import sentence_ends
from depngram_torch.text.languages import language_code, lower
from depngram_torch.text.learned.tokenizer import learned_tokenizer
from depngram_torch.text.pieces import WORD_START, piece_model
from depngram_torch.text.sentence import Sentence, restrict
from depngram_torch.text.tokenizers import (
    ASCII_SPACE,
    MARK_SPLITTERS,
    Tokenizer,
    plain_typography,
    split_words,
    tokenize,
)

Column = Literal["form", "lemma", "upos", "xpos"]
TagColumn = Literal["upos", "xpos"]
T = TypeVar("T")

CACHED_TOKENS, LONGEST_CACHED = 1 << 16, 40  # words, and the characters of one
NUMBER = re.compile(r"[+−-]?[.,]?\d+(?:[.,:/\xa0\u202f-]\d+)*")


# The punctuation tags of UD, the Penn Treebank, TreeTagger and the Chinese Treebank.
PUNCTUATION_TAGS = frozenset(
    ". , : `` '' \" ( ) -LRB- -RRB- -LSB- -RSB- -LCB- -RCB- HYPH PUNCT SENT PU".split()  # noqa: SIM905
)
# Tags under which a mark is a word: a possessive ', a / that means "or", a smiley.
WORD_TAGS = frozenset(
    "ADJ ADP ADV AUX CCONJ DET INTJ NOUN NUM PART PRON PROPN SCONJ SYM VERB X "  # noqa: SIM905
    "CC CD IN NN NNS POS TO UH".split()
)
BRACKET_NAMES = frozenset(["-LRB-", "-RRB-", "-LSB-", "-RSB-", "-LCB-", "-RCB-"])
SPOKEN_MARKS = "%‰&#@§％＆＃＠"  # punctuation to Unicode, but read aloud as words


@dataclass(frozen=True)
class Preprocessing:
    # Of these rules. A change to the tokens that they give makes a new one: see `old_revisions.py`.
    revision: ClassVar[int] = 3

    tokenizer: Tokenizer = "whitespace"
    column: Column = "form"
    tag_column: TagColumn = "upos"
    lowercase: bool = False
    drop_punctuation: bool = False
    numbers: bool = False  # every number becomes N
    language: str = "en"  # for `moses`, `lowercase` and `split_sentences`
    split_sentences: bool = False  # whether a file is prose, rather than one sentence a line
    spaces: bool = False  # whether `char` has a token for the space before each word
    pieces: str | None = field(default=None, repr=False)  # the SentencePiece model, as base64
    learned: str | None = field(default=None, repr=False)  # the `LearnedTokenizer`, likewise

    def __post_init__(self) -> None:
        for key, kind in (("tokenizer", Tokenizer), ("column", Column), ("tag_column", TagColumn)):
            if getattr(self, key) not in get_args(kind):
                choices = ", ".join(get_args(kind))
                raise UserError(
                    f"data.{key}={getattr(self, key)} is unknown; use one of {choices}."
                )
        if self.tokenizer == "sentencepiece" and self.pieces is None:
            raise UserError("data.tokenizer=sentencepiece needs its model; add data.pieces=FILE.")
        for key, tokenizer in (("pieces", "sentencepiece"), ("spaces", "char")):
            if getattr(self, key) and self.tokenizer != tokenizer:
                raise UserError(
                    f"data.{key} is for data.tokenizer={tokenizer}, not {self.tokenizer}; "
                    "change one of them."
                )

    @classmethod
    def language_code(cls, given: str) -> str:
        """The `language` for a value of `data.language`."""
        return language_code(given)

    @property
    def has_subwords(self) -> bool:
        """Whether tokens are parts of words, of which each word's first starts with `▁`."""
        return self.spaces or self.pieces is not None

    @property
    def is_unlearned(self) -> bool:
        """Whether the tokenizer has still to be learned from trees."""
        return self.tokenizer == "learned" and self.learned is None

    def with_tokenizer(self, tokenizer: Tokenizer | None) -> "Preprocessing":
        """The same but for the tokenizer, and so without the settings of the former one."""
        if tokenizer in (None, self.tokenizer):
            return self
        if tokenizer == "learned":
            raise UserError(
                "This model has no learned tokenizer; train with data.tokenizer=learned."
            )
        return replace(
            self, tokenizer=tokenizer or self.tokenizer, pieces=None, spaces=False, learned=None
        )

    def sentence(self, text: str | Sequence[str], line: int = 0) -> Sentence:
        """One sentence as the model reads it."""
        words = list(map(intern, self.words(text)))
        # Most lines need no change, and then one list serves as both words and tokens.
        typed = text if isinstance(text, str) else None
        unchanged = typed is not None and not self.numbers and self.fold(typed) == typed
        sentence = Sentence(words, words if unchanged else self.tokens(words), line, text=typed)
        return without_punctuation(sentence) if self.drop_punctuation else sentence

    def words(self, text: str | Sequence[str]) -> list[str]:
        """A string is tokenised; a list is taken as words. `<s> ... </s>` is unwrapped."""
        if not isinstance(text, str):
            return _unwrapped(text)
        if "s>" in text:
            _, text = inside_markers(text)
        if self.pieces is not None:
            # The pieces depend on the case, so it is folded first.
            model = piece_model(self.pieces)
            return model.split(self.fold(text), self.numbers, self.drop_punctuation)
        if self.spaces:
            return [token for word in split_words(text) for token in self._spelt_out(word)]
        return self._tokenize(text)

    def word_tokens(self, word: str) -> list[str]:
        """The tokens of one typed word, as it stands after a space.

        >>> Preprocessing("char", spaces=True, lowercase=True).word_tokens("Go")
        ['▁', 'g', 'o']
        """
        return self.sentence(f"x {word}").tokens[len(self.sentence("x")) :]

    def joined(self, words: Sequence[str]) -> str:
        """A line of these words, in which subwords are put together again."""
        if self.pieces is not None:
            return piece_model(self.pieces).joined(words)
        return "".join(words).replace(WORD_START, " ").strip() if self.spaces else " ".join(words)

    def tokens(self, words: list[str]) -> list[str]:
        """One token for each word; `words` itself if none changes."""
        tokens = list(map(_known_tokens(self).__getitem__, words))
        return words if tokens == words else tokens

    def sentence_starts(self, paragraph: str) -> Iterator[int]:
        """Where each sentence of a paragraph starts, but for the first."""
        return sentence_ends.sentence_starts(paragraph, self.language)

    def starts_in_mid_sentence(self, line: str, first_line: str) -> bool:
        """Whether a line starts with a small letter, though its paragraph's sentences do not."""
        has_capitals = sentence_ends.CAPITAL_START.search
        return sentence_ends.is_small(line[0]) and bool(has_capitals(first_line))

    def _tokenize(self, text: str) -> list[str]:
        if self.learned is not None:
            return learned_tokenizer(self.learned).words(text)
        return tokenize(text, self.tokenizer, self.language)

    def _spelt_out(self, word: str) -> list[str]:
        characters = tokenize(word, "char", self.language)
        dropped = self.drop_punctuation and all(map(is_punctuation, characters))
        return characters if dropped else [WORD_START, *characters]

    def _token(self, word: str) -> str:
        token = self.fold(word)
        if not token.isalpha():
            # A treebank's "100 000" must stay one token in a line of text or an ARPA file.
            token = "\xa0".join(split_words(token))
            if self.numbers and NUMBER.fullmatch(token):
                return "N"
        return token

    def fold(self, text: str) -> str:
        """Without the differences that the model ignores: of case, typography and composition."""
        if self.lowercase:
            text = lower(text, self.language)
        text = normalize("NFC", text)
        return plain_typography(text) if self.tokenizer in (*MARK_SPLITTERS, "learned") else text


class _Tokens(dict[str, str]):
    """Each word's token, which is worked out when the word is first seen."""

    def __init__(self, token: Callable[[str], str]) -> None:
        self._token = token

    def __missing__(self, word: str) -> str:
        token = intern(self._token(word))
        if len(self) < CACHED_TOKENS and len(word) < LONGEST_CACHED:
            self[word] = token
        return token


@lru_cache(maxsize=8)
def _known_tokens(preprocessing: Preprocessing) -> _Tokens:
    return _Tokens(preprocessing._token)


def inside_markers(text: str) -> tuple[int, str]:
    """The text inside any `<s> ... </s>`, and where it starts."""
    rest = text.lstrip(ASCII_SPACE).removeprefix("<s>")
    return len(text) - len(rest), rest.rstrip(ASCII_SPACE).removesuffix("</s>")


def without_punctuation(sentence: Sentence) -> Sentence:
    """The sentence less its punctuation, with `kept` set and any tree joined up again."""
    marks = map(is_punctuation, sentence.words, sentence.tags or repeat(None))
    kept = [number for number, mark in enumerate(marks, 1) if not mark]
    if len(kept) == len(sentence):
        return sentence

    def keep(values: list[T]) -> list[T]:
        return [values[number - 1] for number in kept]

    words = keep(sentence.words)
    shorter = replace(
        sentence,
        words=words,
        tokens=words if sentence.tokens is sentence.words else keep(sentence.tokens),
        tags=sentence.tags and keep(sentence.tags),
        heads=sentence.heads and restrict(sentence.heads, kept),
        partial_heads=sentence.partial_heads and restrict(sentence.partial_heads, kept),
        labels=sentence.labels and keep(sentence.labels),
        lemmas=sentence.lemmas and keep(sentence.lemmas),
        xpos=sentence.xpos and keep(sentence.xpos),
        features=sentence.features and keep(sentence.features),
        readings=sentence.readings and keep(sentence.readings),
        kept=keep(sentence.kept) if sentence.kept else kept,
    )
    if shorter.heads and shorter.labels and sentence.heads and sentence.labels:
        shorter.labels[shorter.heads.index(0)] = sentence.labels[sentence.heads.index(0)]
    return shorter


def check_sentences(sentences: Any) -> None:
    """Refuse what can be iterated over, but would not give the user's sentences in their order."""
    if isinstance(sentences, str | bytes):
        fault = "one string; wrap it in [ ]"
    elif isinstance(sentences, os.PathLike):
        fault = "a path; pass its lines"
    elif isinstance(sentences, Sentence):
        fault = "one sentence; wrap it in [ ]"
    elif not (fault := _container_fault(sentences, "sentences")):
        return
    raise UserError(f"Expected a list of sentences, not {fault}.")


def _container_fault(given: Any, content: str) -> str:
    kind = type(given).__name__
    if isinstance(given, Set) and not isinstance(given, KeysView):
        return f"a {kind}, which has no order; pass a list, such as sorted({content})"
    # pandas and Polars have `columns`; Arrow and Hugging Face's datasets have `column_names`.
    if isinstance(given, Mapping) or hasattr(given, "columns") or hasattr(given, "column_names"):
        return f'a {kind}; pass its column of {content}, such as list(table["text"])'
    return "" if isinstance(given, Iterable) or hasattr(given, "__getitem__") else f"{given!r:.60}"


def _unwrapped(given: Sequence[str]) -> list[str]:
    if type(given) is not list and (fault := _container_fault(given, "words")):
        raise UserError(f"A sentence is a string or a list of strings, not {fault}.")
    try:
        words = [str(word) for word in given if str.strip(word, ASCII_SPACE)]
    except TypeError:
        raise UserError(
            f"A sentence is a string or a list of strings, not {given!r:.60}."
        ) from None
    return words[words[:1] == ["<s>"] : -1 if words[-1:] == ["</s>"] else None]


@lru_cache(maxsize=1 << 16)
def is_punctuation(word: str, tag: str | None = None) -> bool:
    """By the tag if it is from a known tag set, or else by the word's characters."""
    if tag in PUNCTUATION_TAGS:
        return True
    if tag in WORD_TAGS or not word:
        return False
    return word.upper() in BRACKET_NAMES or all(map(_is_mark, word))


def _is_mark(character: str) -> bool:
    if character in SPOKEN_MARKS:
        return False
    return character == "`" or unicodedata.category(character).startswith("P")
