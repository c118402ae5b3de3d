"""Cuts text with linear classifiers, which `training.py` fits."""

import base64
import json
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise, repeat
from typing import NamedTuple
from unicodedata import normalize

from depngram_torch.text.learned.evidence import Evidence, fold
from depngram_torch.text.learned.features import (
    Chunk,
    contraction_features,
    kind_of,
    space_features,
)
from depngram_torch.text.tokenizers import UNKNOWN

CACHED_CHUNKS, LONGEST_CACHED = 1 << 17, 40  # and the characters of one

Cuts = list[tuple[int, bool]]  # where a chunk is cut, and whether inside a multiword token


class Token(NamedTuple):
    form: str
    words: tuple[str, ...]  # several in a multiword token


@dataclass
class LearnedTokenizer:
    evidence: Evidence = field(default_factory=Evidence)
    weights: dict[str, float] = field(default_factory=dict)  # by feature
    contractions: dict[str, list[str]] = field(default_factory=dict)  # such as du: de le
    spaced_shapes: set[str] = field(default_factory=set)  # such as "0 0", of words with spaces
    exceptions: dict[str, Cuts] = field(default_factory=dict)  # given chunks that it would miscut

    def __post_init__(self) -> None:
        self._cached = lru_cache(CACHED_CHUNKS)(self._chunk_tokens)

    def words(self, text: str) -> list[str]:
        return [word for token in self.tokens(text) for word in token.words]

    def tokens(self, text: str) -> list[Token]:
        chunks = normalize("NFC", text).split()
        tokens: list[Token] = []
        for chunk, following in pairwise([*chunks, ""]):
            cut = self._cached if len(chunk) <= LONGEST_CACHED else self._chunk_tokens
            own = cut(chunk, next_kind(following))
            if self.spaced_shapes and tokens and self._is_one_word(tokens[-1], own[0]):
                form = f"{tokens.pop().form} {own[0].form}"
                own = [Token(form, (form,)), *own[1:]]
            tokens += own
        return self._expanded(tokens) if self.contractions else tokens

    def cuts(self, chunk: str, after: str) -> Cuts:
        own = Chunk(chunk, after, self.evidence)
        places = (gap.position for gap in own.gaps() if gap.prior + self.score(gap.features) > 0)
        return [(place, self.score(own.multiword_features(place)) > 0) for place in places]

    def score(self, features: Iterable[str]) -> float:
        return sum(map(self.weights.get, features, repeat(0.0)))

    def stored(self) -> str:
        """As base64 of compressed JSON."""
        parts = {name: own for name, own in vars(self).items() if name != "_cached"}
        text = json.dumps(parts | {"evidence": vars(self.evidence)}, default=sorted)
        return base64.b64encode(zlib.compress(text.encode())).decode()

    def _chunk_tokens(self, chunk: str, after: str) -> list[Token]:
        if len(parts := list(filter(None, UNKNOWN.split(chunk)))) > 1:
            return [token for part in parts for token in self._chunk_tokens(part, after)]
        cuts = [] if UNKNOWN.match(chunk) else self.exceptions.get(exception_key(chunk, after))
        tokens, words, start = [], [], 0
        for end, is_inside in [
            *(self.cuts(chunk, after) if cuts is None else cuts),
            (len(chunk), False),
        ]:
            words.append(chunk[start:end])
            start = end
            if not is_inside:
                tokens.append(Token("".join(words), tuple(words)))
                words = []
        return tokens

    def _is_one_word(self, left: Token, right: Token) -> bool:
        last = left.form.rpartition(" ")[2]
        if (
            len(left.words + right.words) > 2
            or space_shape(last, right.form) not in self.spaced_shapes
        ):
            return False
        return self.score(space_features(last, right.form, self.evidence)) > 0

    def _expanded(self, tokens: list[Token]) -> list[Token]:
        forms = [token.form for token in tokens]
        for place, form in enumerate(forms):
            words = self.contractions.get(fold(form))
            if words and self.score(contraction_features(forms, place, words, self.evidence)) > 0:
                first = words[0].capitalize() if form[0].isupper() else words[0]
                tokens[place] = Token(form, (first, *words[1:]))
        return tokens


@lru_cache(maxsize=8)
def learned_tokenizer(stored: str) -> LearnedTokenizer:
    parts = json.loads(zlib.decompress(base64.b64decode(stored)))
    parts["evidence"] = Evidence(**{name: Counter(own) for name, own in parts["evidence"].items()})
    return LearnedTokenizer(**parts | {"spaced_shapes": set(parts["spaced_shapes"])})


def next_kind(following: str) -> str:
    """A for a chunk that starts with a capital, a for any other, and nothing at a line's end."""
    return following and ("A" if following[0].isupper() else "a")


def exception_key(chunk: str, after: str) -> str:
    return fold(chunk) + " " * bool(after)


def space_shape(left: str, right: str) -> str:
    return f"{kind_of(left[-1])} {kind_of(right[0])}".lower()
