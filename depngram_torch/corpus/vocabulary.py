"""Words and their ids."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, repeat

import numpy as np
import torch

from depngram_torch.corpus.arrays import Corpus, PackedSentences
from depngram_torch.text.sentence import Sentence

UNK, BOS, EOS = 0, 1, 2
SPECIALS = ("<unk>", "<s>", "</s>")


class Vocabulary:
    """`words[id]` is a spelling; the first three are `SPECIALS`.

    Text never yields `BOS` or `EOS`: inside a line, `<s>` and `</s>` are unknown words.
    """

    counts: list[int] | None = None  # of each word in the training text, if the model kept them

    def __init__(self, words: Iterable[str]) -> None:
        self.words = [*SPECIALS, *(word for word in words if word not in SPECIALS)]
        self._ids = {word: index for index, word in enumerate(self.words) if index > EOS}

    @classmethod
    def count(
        cls, sentences: Iterable[Sequence[str]], min_count: int = 1, max_size: int | None = None
    ) -> "Vocabulary":
        """The words seen at least `min_count` times, the commonest first."""
        return cls.ranked(Counter(chain.from_iterable(sentences)), min_count, max_size)

    @classmethod
    def ranked(
        cls, counts: Mapping[str, int], min_count: int = 1, max_size: int | None = None
    ) -> "Vocabulary":
        """The words counted at least `min_count` times, the commonest first."""
        kept = [word for word, n in counts.items() if n >= min_count and word not in SPECIALS]
        return cls(sorted(kept, key=lambda word: (-counts[word], word))[:max_size])

    def __len__(self) -> int:
        return len(self.words)

    def __contains__(self, word: str) -> bool:
        return word in self._ids

    def id(self, word: str) -> int:
        return self._ids.get(word, UNK)

    def encode_sentences(self, sentences: Iterable[Sentence]) -> Corpus:
        if isinstance(sentences, PackedSentences):
            ids = self.encode([sentences.tokens.tolist()]).ids.numpy()[sentences.types]
            return Corpus(torch.from_numpy(ids), torch.tensor(sentences.lengths))
        return self.encode([sentence.tokens for sentence in sentences])

    def encode(self, sentences: Sequence[Sequence[str]]) -> Corpus:
        lengths = np.fromiter(map(len, sentences), np.int64, len(sentences))
        ids = map(self._ids.get, chain.from_iterable(sentences), repeat(UNK))
        flat = np.fromiter(ids, np.int64, int(lengths.sum()))
        return Corpus(torch.from_numpy(flat), torch.from_numpy(lengths))
