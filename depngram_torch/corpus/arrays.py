"""Many sentences as flat arrays of integers, so that a word costs bytes and not an object."""

import hashlib
import json
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress, count, pairwise
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor

from depngram_torch.corpus.line_share import LineShare
from depngram_torch.io.atomic import encoded
from depngram_torch.runtime.ranks import ALONE, Ranks
from depngram_torch.text.preprocessing import Preprocessing, is_punctuation
from depngram_torch.text.sentence import Sentence

UNPACKED_AT_ONCE = 4096  # sentences


@dataclass(frozen=True)
class Corpus:
    """Sentences of vocabulary ids, end to end: what the models compute on."""

    ids: Tensor  # [words], on the CPU
    lengths: Tensor  # [sentences]

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def words(self) -> int:
        return len(self.ids)

    @cached_property
    def starts(self) -> Tensor:
        return self.lengths.cumsum(0) - self.lengths

    def select(self, rows: Tensor) -> "Corpus":
        """The sentences numbered `rows`, in that order."""
        lengths = self.lengths[rows]
        shifts = self.starts[rows] - (lengths.cumsum(0) - lengths)
        places = shifts.repeat_interleave(lengths) + torch.arange(int(lengths.sum()))
        return Corpus(self.ids[places], lengths)

    def padded(self, rows: Tensor, fill: int) -> Tensor:
        """[longest, len(rows)]: one sentence a column, since charts put the batch last."""
        lengths = self.lengths[rows]
        positions = torch.arange(int(lengths.max()))[:, None]
        places = (self.starts[rows] + positions).clamp_(max=self.words - 1)
        return self.ids[places].masked_fill_(positions >= lengths, fill)


@dataclass(frozen=True, eq=False, repr=False)
class PackedSentences(Sequence[Sentence]):
    """A text as it was read, at four bytes a word. A `Sentence` is made when it is asked for.

    Sentences that came with more than their words, as a treebank's do, are also kept whole.
    """

    types: np.ndarray  # [running words]: each one's place in `spellings` and `tokens`
    lengths: np.ndarray  # [sentences]
    lines: np.ndarray  # [sentences]
    spellings: np.ndarray  # [types] of str
    tokens: np.ndarray  # [types] of str
    annotated: list[Sentence] | None = None
    only_punctuation: int = 0  # how many sentences lost all their words when it was dropped
    # Of plain text whose punctuation was dropped: `as_typed`.
    typed: "tuple[PackedSentences, np.ndarray] | None" = None

    @classmethod
    def from_text(
        cls,
        lines: Iterable[tuple[int, str | Sequence[str]]],
        preprocessing: Preprocessing,
        ranks: Ranks = ALONE,
    ) -> "PackedSentences":
        """`preprocessing.sentence` of each numbered line, with each spelling worked on once.

        Several `ranks` must all have the same lines. Each splits only its share into words.
        """
        share = LineShare(ranks)
        packed = cls._pack((number, preprocessing.words(text)) for number, text in share.of(lines))
        if ranks.size > 1:
            whole = share.joined(packed.types, packed.lengths, packed.lines, packed.spellings)
            packed = cls(*whole, tokens=whole[-1])
        tokens = preprocessing.tokens(packed.spellings.tolist())
        packed = replace(packed, tokens=np.array(tokens, object))
        return packed._without_punctuation() if preprocessing.drop_punctuation else packed

    @classmethod
    def from_sentences(cls, sentences: Iterable[Sentence]) -> "PackedSentences":
        whole = list(sentences)
        packed = cls._pack((sentence.line, sentence.tokens) for sentence in whole)
        return replace(packed, annotated=whole, only_punctuation=sum(s.kept == [] for s in whole))

    @classmethod
    def _pack(cls, sentences: Iterable[tuple[int, list[str]]]) -> "PackedSentences":
        places: dict[str, int] = defaultdict(count().__next__)
        types, lengths, lines = array("i"), array("q"), array("q")
        for line, words in sentences:
            types.fromlist(list(map(places.__getitem__, words)))
            lengths.append(len(words))
            lines.append(line)
        spellings = np.array(list(places), object)
        return cls(np.asarray(types), np.asarray(lengths), np.asarray(lines), spellings, spellings)

    def __len__(self) -> int:
        return len(self.lengths)

    @overload
    def __getitem__(self, index: int) -> Sentence: ...
    @overload
    def __getitem__(self, index: slice) -> list[Sentence]: ...
    def __getitem__(self, index: Any) -> Any:
        if self.annotated is not None:
            return self.annotated[index]
        rows = range(len(self))[index]
        if isinstance(rows, range):
            return [self[row] for row in rows]
        types = self.types[self._bounds[rows] : self._bounds[rows + 1]]
        words, tokens = self.spellings[types].tolist(), self.tokens[types].tolist()
        return Sentence(words, tokens, int(self.lines[rows]))

    def __iter__(self) -> Iterator[Sentence]:
        if self.annotated is not None:
            return iter(self.annotated)
        return map(Sentence, self._lists(self.spellings), self.token_lists(), self.lines.tolist())

    @property
    def word_count(self) -> int:
        return len(self.types)

    def token_lists(self) -> Iterator[list[str]]:
        return self._lists(self.tokens)

    def token_counts(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        by_type = np.bincount(self.types, minlength=len(self.tokens))
        for token, times in zip(self.tokens, by_type.tolist(), strict=True):
            counts[token] += times
        return +counts

    def checksum(self) -> str:
        """A hash of the tokens and any annotation. Stored runs hold it, so it must never change."""
        digest = hashlib.sha256()
        for number, tokens in enumerate(self.token_lists()):
            line = "\t".join(tokens)
            digest.update(encoded(f"\n{line}" if number else line))
        for name in ("tags", "heads", "labels", "readings"):
            values = [getattr(sentence, name) for sentence in self.annotated or ()]
            digest.update(json.dumps(values or [None] * len(self)).encode())
        if any(partial := [sentence.partial_heads for sentence in self.annotated or ()]):
            digest.update(json.dumps(partial).encode())
        return digest.hexdigest()[:16]

    def followed_by(self, sentences: Sequence[Sentence]) -> "PackedSentences":
        """A copy with `sentences` appended. They stay annotated only if this text is."""
        if self.annotated is not None:
            return PackedSentences.from_sentences([*self.annotated, *sentences])
        more = PackedSentences.from_sentences(sentences)
        spellings = np.array([word for sentence in sentences for word in sentence.words], object)
        types = np.arange(len(spellings), dtype=self.types.dtype) + len(self.spellings)
        typed = None
        if self.typed:
            (own, is_read), (added, also_read) = self.typed, more.as_typed()
            typed = own.followed_by(list(added)), np.concatenate([is_read, also_read])
        return replace(
            self,
            typed=typed,
            types=np.concatenate([self.types, types]),
            lengths=np.concatenate([self.lengths, more.lengths]),
            lines=np.concatenate([self.lines, more.lines]),
            spellings=np.concatenate([self.spellings, spellings]),
            tokens=np.concatenate([self.tokens, more.tokens[more.types]]),
        )

    def where(self, wanted: np.ndarray) -> "PackedSentences":
        """The sentences for which `wanted` is true, in their order."""
        if wanted.all():
            return self
        typed = None
        if self.typed:
            whole, is_read = self.typed
            typed = whole.where(wanted), is_read[wanted.repeat(whole.lengths)]
        return replace(
            self,
            typed=typed,
            types=self.types[wanted.repeat(self.lengths)],
            lengths=self.lengths[wanted],
            lines=self.lines[wanted],
            annotated=self.annotated and list(compress(self.annotated, wanted.tolist())),
        )

    def as_typed(self) -> tuple["PackedSentences", np.ndarray]:
        """The same sentences with their own case and punctuation, and no annotation.

        Also, for each of their running words, whether it is one of this text's.
        """
        if self.annotated is None:
            whole, is_read = self.typed or (self, np.ones(self.word_count, bool))
        else:
            forms, kept = zip(*map(_as_typed, self.annotated), strict=True)
            whole = self._pack(zip(self.lines.tolist(), forms, strict=True))
            sizes = np.fromiter(map(len, kept), np.int64, len(kept))
            numbers = np.fromiter(chain.from_iterable(kept), np.int64)
            is_read = np.zeros(whole.word_count, bool)
            is_read[whole._bounds[:-1].repeat(sizes) + numbers - 1] = True
        tokens = Preprocessing().tokens(whole.spellings.tolist())
        return replace(whole, tokens=np.array(tokens, object)), is_read

    @cached_property
    def _bounds(self) -> np.ndarray:
        """[sentences + 1]: where each sentence starts in `types`, and where the last ends."""
        return np.concatenate([[0], self.lengths.cumsum()], dtype=np.int64)

    def _lists(self, strings: np.ndarray) -> Iterator[list[str]]:
        for first in range(0, len(self), UNPACKED_AT_ONCE):
            bounds = self._bounds[first : first + UNPACKED_AT_ONCE + 1]
            flat = strings[self.types[bounds[0] : bounds[-1]]].tolist()
            yield from (flat[start:end] for start, end in pairwise((bounds - bounds[0]).tolist()))

    def _without_punctuation(self) -> "PackedSentences":
        marks = np.fromiter(map(is_punctuation, self.spellings), bool)[self.types]
        lengths = self.lengths - np.diff(np.flatnonzero(marks).searchsorted(self._bounds))
        emptied = int(((lengths == 0) & (self.lengths > 0)).sum())
        words = replace(self, types=self.types[~marks], lengths=lengths, only_punctuation=emptied)
        return replace(words, typed=(self, ~marks))


def _as_typed(sentence: Sentence) -> tuple[list[str], Sequence[int]]:
    """The sentence's words with any dropped punctuation, and the numbers of the kept ones."""
    if sentence.kept is None or sentence.block is None:
        return sentence.words, range(1, len(sentence) + 1)
    return [row.form for row in sentence.block.words], sentence.kept
