"""The lexicon for kana-kanji conversion: the words that each string of kana can spell."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence

HIRAGANA = {code: code - 0x60 for code in range(ord("ァ"), ord("ヶ") + 1)}  # from katakana
# No word ends inside a run of Latin letters and digits. Each unit keeps the space before it.
UNIT = re.compile(r" ?(?:[0-9A-Za-zÀ-ÖØ-öø-ɏ０-９Ａ-Ｚａ-ｚ]+|[^ ])")


class Edge(NamedTuple):
    """A word over the units from `start` up to `end`."""

    start: int
    end: int
    word: int
    log_prob: float  # ln P(spelling, reading | word)
    spelling: str  # with the space that was typed before it, if any


def units(kana: str) -> list[str]:
    """The pieces of a line, between which a word may end."""
    return UNIT.findall(" ".join(unicodedata.normalize("NFC", kana).split()))


def kana_of(sentence: Sentence) -> str:
    """What a user would type for a sentence that has readings."""
    return "".join("".join(sentence.readings or ()).split())


@dataclass
class KanaLexicon:
    """One entry for each spelling and reading that the training corpus had together."""

    spellings: list[str]
    readings: list[str]
    words: Tensor  # [entries]: ids in the vocabulary
    counts: Tensor  # [entries]
    vocabulary: Vocabulary
    preprocessing: Preprocessing

    @classmethod
    def count(
        cls, sentences: Iterable[Sentence], vocabulary: Vocabulary, preprocessing: Preprocessing
    ) -> "KanaLexicon":
        seen: Counter[tuple[str, str, int]] = Counter()
        triples = (zip(s.readings, s.words, s.tokens, strict=True) for s in sentences if s.readings)
        for (reading, spelling, token), count in Counter(t for s in triples for t in s).items():
            if folded := "".join(units(reading)).replace(" ", "").translate(HIRAGANA):
                seen[folded, spelling, vocabulary.id(token)] += count
        entries = sorted(seen)
        return cls(
            [spelling for _, spelling, _ in entries],
            [reading for reading, _, _ in entries],
            torch.tensor([word for _, _, word in entries], dtype=torch.long),
            torch.tensor([seen[entry] for entry in entries], dtype=torch.long),
            vocabulary,
            preprocessing,
        )

    def __len__(self) -> int:
        return len(self.readings)

    def edges(self, line: list[str]) -> Iterator[Edge]:
        """Every word over a line's units, by start. A unit with no entry passes through."""
        folded = [unit.translate(HIRAGANA) for unit in line]
        for start, unit in enumerate(line):
            space = " " * unit.startswith(" ")
            reading, end = folded[start].lstrip(" "), start + 1
            if not self._index.get(reading):
                tokens = self.preprocessing.sentence([unit.lstrip(" ")]).tokens
                word = self.vocabulary.id("".join(tokens))
                yield Edge(start, end, word, -math.log(self._totals[word] + 1), unit)
            while reading in self._index:
                for word, log_prob, spelling in self._index[reading]:
                    yield Edge(start, end, word, log_prob, space + spelling)
                if end == len(line):
                    break
                reading, end = reading + folded[end], end + 1

    def tensors(self) -> dict[str, Tensor]:
        return {"lexicon.words": self.words, "lexicon.counts": self.counts}

    def strings(self) -> dict[str, list[str]]:
        return {"spellings": self.spellings, "readings": self.readings}

    @classmethod
    def restore(
        cls,
        tensors: Mapping[str, Tensor],
        strings: Mapping[str, list[str]],
        vocabulary: Vocabulary,
        preprocessing: Preprocessing,
    ) -> "KanaLexicon":
        numbers = tensors["lexicon.words"].cpu(), tensors["lexicon.counts"].cpu()
        return cls(strings["spellings"], strings["readings"], *numbers, vocabulary, preprocessing)

    @cached_property
    def _totals(self) -> list[float]:
        return torch.bincount(self.words, self.counts.double(), len(self.vocabulary)).tolist()

    @cached_property
    def _index(self) -> dict[str, list[tuple[int, float, str]]]:
        """The entries of each reading. The beginning of a reading is a key too, maybe with none."""
        index: dict[str, list[tuple[int, float, str]]] = {}
        columns = self.readings, self.spellings, self.words.tolist(), self.counts.tolist()
        for reading, spelling, word, count in zip(*columns, strict=True):
            for end in range(1, len(reading) + 1):
                index.setdefault(reading[:end], [])
            index[reading].append((word, math.log(count / self._totals[word]), spelling))
        return index
