"""A text and its trees as flat arrays, in which a word is known by its position."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import chain, count

import numpy as np
import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import SPECIALS
from depngram_torch.runtime.indexing import take
from depngram_torch.text.languages import lower
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree

COMMON_SHARE = 1 / 1000  # of the running words, from which a type is a common word
SHORTEST = 50_000  # words; a shorter text counts as this long, or all its words would be common


@dataclass(frozen=True)
class ParsedText:
    """A type is a token in lower case. Expressions are made of types."""

    spellings: list[str]  # the words as typed, and the tokens
    words: Tensor  # [positions] in `spellings`
    tokens: Tensor  # [positions] in `spellings`
    heads: Tensor  # [positions]: from 1 in the sentence, and 0 for the root
    lengths: Tensor  # [sentences]
    lines: Tensor  # [sentences]: where each stands in the input
    names: list[str]  # of the types
    types: Tensor  # [positions] in `names`
    preprocessing: Preprocessing
    has_lemmas: bool = False  # whether they stand for the tokens

    @classmethod
    def read(
        cls,
        chunks: Iterable[list[Sentence]],
        parse: Callable[[list[Sentence]], list[Tree]],
        preprocessing: Preprocessing,
    ) -> "ParsedText":
        """Each distinct sentence once, unless `parse` gives it no heads; by any lemmas it gives."""
        places: dict[str, int] = defaultdict(count().__next__)
        words, tokens, heads, lengths, lines = (array("i") for _ in range(5))
        seen: set[int] = set()
        has_lemmas = False
        for chunk in chunks:
            new = []
            for sentence in chunk:
                key = hash("\t".join(sentence.tokens).lower())
                if key not in seen or not sentence.tokens:  # which `parse` may want to report
                    seen.add(key)
                    new.append(sentence)
            parsed = [(s, tree) for s, tree in zip(new, parse(new), strict=True) if tree.heads]
            new = [sentence for sentence, _ in parsed]
            has_lemmas = has_lemmas or any(tree.lemmas for _, tree in parsed)
            read = (_lemmatised(sentence, tree, preprocessing) for sentence, tree in parsed)
            words.extend(map(places.__getitem__, chain.from_iterable(s.words for s in new)))
            tokens.extend(map(places.__getitem__, chain.from_iterable(read)))
            heads.extend(chain.from_iterable(tree.heads for _, tree in parsed))
            lengths.extend(map(len, new))
            lines.extend(sentence.line for sentence in new)
        numbers: dict[str, int] = defaultdict(count().__next__)
        type_of = array(
            "i", [numbers[lower(spelling, preprocessing.language)] for spelling in places]
        )
        return cls(
            spellings=list(places),
            words=_tensor(words),
            tokens=_tensor(tokens),
            heads=_tensor(heads),
            lengths=_tensor(lengths),
            lines=_tensor(lines),
            names=list(numbers),
            types=take(_tensor(type_of), _tensor(tokens)),
            preprocessing=preprocessing,
            has_lemmas=has_lemmas,
        )

    def __len__(self) -> int:
        return len(self.types)

    @cached_property
    def starts(self) -> Tensor:
        return self.lengths.cumsum(0) - self.lengths

    @cached_property
    def sentence(self) -> Tensor:
        """[positions]: each one's sentence."""
        return torch.repeat_interleave(self.lengths)

    @cached_property
    def counts(self) -> Tensor:
        """[types]"""
        return torch.bincount(self.types, minlength=len(self.names))

    @cached_property
    def is_word(self) -> Tensor:
        """[positions]: neither a mark, nor a number, nor `<unk>`."""
        flags = [any(map(str.isalpha, x)) and x.lower() not in SPECIALS for x in self.spellings]
        return take(torch.tensor(flags, dtype=torch.bool), self.words)

    @cached_property
    def is_common(self) -> Tensor:
        """[types]: frequent enough to be, most likely, a function word."""
        return self.has_share(COMMON_SHARE)

    def has_share(self, share: float) -> Tensor:
        """[types]: whether each makes up more than this share of the running words."""
        return self.counts > share * max(len(self), SHORTEST)

    def type_of(self, word: str) -> int | None:
        """None if the text lacks the word."""
        name = lower(
            "".join(self.preprocessing.tokens([word.strip()])), self.preprocessing.language
        )
        number = self.names.index(name) if name in self.names else None
        return number if number is not None and self.counts[number] else None

    def near(self, word: str) -> str:
        """A hint for a word that the text lacks."""
        spellings = get_close_matches(word.lower(), self.names, 5)
        return f"; near spellings: {', '.join(spellings)}" if spellings else ""

    def links(self) -> tuple[Tensor, Tensor]:
        """The positions of each dependent and of its head."""
        dependents = self.heads.nonzero()[:, 0]
        starts = take(self.starts, take(self.sentence, dependents))
        return dependents, starts + take(self.heads, dependents) - 1

    def spelt(self, spellings: Tensor) -> list[str]:
        return [self.spellings[spelling] for spelling in spellings.tolist()]


def _lemmatised(sentence: Sentence, tree: Tree, preprocessing: Preprocessing) -> list[str]:
    if not tree.lemmas:
        return sentence.tokens
    pairs = zip(sentence.words, tree.lemmas, strict=True)
    return preprocessing.tokens([word if lemma == "_" else lemma for word, lemma in pairs])


def _tensor(values: array) -> Tensor:
    return torch.from_numpy(np.array(values, np.int32))
