"""From the words that an acoustic model spells to a language model's ids."""

import logging
import os
import re
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from depngram_torch.corpus.vocabulary import SPECIALS, UNK
from depngram_torch.corpus.word_ids import DROPPED, MARKERS, is_unknown
from depngram_torch.models.store import load
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.text.languages import lower
from depngram_torch.text.pieces import WORD_START
from depngram_torch.text.tokenizers import FUSED

logger = logging.getLogger(__name__)

Source = TrainedModel[Any] | str | os.PathLike[str]

SPECIAL_LABEL = re.compile(r"<.+>|\[.+\]")
CACHED_SPELLINGS = 1 << 18
COMMON_WORDS = 1000  # of the model, by which the labels are judged


class Lexicon:
    """`labels` are the acoustic model's letters or pieces, or a decoder's whole words.

    If they are in one case only, a word stands for the commonest of the model's words that differ
    from it in case alone. With `are_tokens`, a subword model's own pieces are never split again.
    """

    def __init__(
        self, source: Source, labels: Sequence[str], match_case: bool, are_tokens: bool = False
    ) -> None:
        loaded = source if isinstance(source, TrainedModel) else load(source, "cpu")
        self.model = model = require(loaded, WordByWord)
        self.scorer, self.preprocessing = model.word_scorer, model.preprocessing
        self.splits = self.preprocessing.tokenizer != "whitespace"
        self.subwords = self.preprocessing.has_subwords
        letters = "".join(label for label in labels if not SPECIAL_LABEL.fullmatch(label))
        self.are_pieces = (
            are_tokens and self.subwords and (WORD_START in letters or len(letters) <= len(labels))
        )
        self.folds = match_case and (letters.islower() or letters.replace("ß", "").isupper())
        self.spells_ss = letters.isupper()  # capitals have SS for ß
        # An ARPA file records no language, but the labels show one with a dotless i.
        self.language = "tr" if "İ" in letters or "ı" in letters else self.preprocessing.language
        self.unigrams = model.next_log_probs([model.start(bos=False)])[0].tolist()
        words = model.vocabulary.words
        # The commonest comes last, and so stays.
        ids = sorted(range(len(SPECIALS), len(words)), key=self.unigrams.__getitem__)
        self.known = {self.folded(words[index]): index for index in ids} | MARKERS
        self.cache: dict[str, tuple[int, ...]] = {}
        common = ids[: -COMMON_WORDS - 1 : -1]
        self._warn_of_unspellable([words[index] for index in common], letters, are_tokens)

    def ids(self, word: str) -> tuple[int, ...]:
        """One id; or several if the model's tokenizer splits the word, or none if it is dropped."""
        if word not in self.cache:
            if len(self.cache) >= CACHED_SPELLINGS:
                self.cache.clear()
            found = self._piece_ids(word) if self.subwords else self._word_ids(word)
            self.cache[word] = tuple(index for index in found if index != DROPPED)
        return self.cache[word]

    def begins_a_word(self, letters: str) -> bool:
        """Whether more letters could make this a word all of whose tokens the model knows."""
        letters = self.folded(self.preprocessing.tokens([letters])[0])
        if self.subwords or self.preprocessing.tokenizer == "char":
            return self._alphabet.issuperset(letters)
        begins = {0}  # where a token may begin, given that all before it are known
        for start in range(len(letters)):
            if start in begins:
                if begins_one(letters[start:], self._spellings):
                    return True
                if self.splits:
                    begins.update(self._token_ends(letters, start))
        return len(letters) in begins

    def score(self, state: Any, ids: Sequence[int]) -> tuple[float, Any]:
        """ln p(ids | state), and the state after them."""
        total = 0.0
        for word in ids:
            log_prob, _, state = self.scorer.step(state, word)
            total += log_prob
        return total, state

    def _word_ids(self, word: str) -> tuple[int, ...]:
        whole = self._id(word)
        if not is_unknown(whole) or not (self.splits and word):
            return (whole,)
        tokens = tuple(map(self._id, self.model.read([word])[0].words))
        return (whole,) if has_unknown(tokens) else tokens

    def _piece_ids(self, word: str) -> tuple[int, ...]:
        if self.are_pieces or SPECIAL_LABEL.fullmatch(word):
            return (self._id(WORD_START if word == "|" else word),)  # flashlight's word separator
        spellings = [word]
        if self.folds:  # each case is cut into other pieces
            small = lower(word, self.language)
            spellings += [small, word[:1].upper() + small[1:], word.upper()]
        cuts = (self.preprocessing.word_tokens(spelling) for spelling in dict.fromkeys(spellings))
        return max(
            (tuple(map(self.model.vocabulary.id, tokens)) for tokens in cuts),
            key=lambda ids: (UNK not in ids, sum(map(self.unigrams.__getitem__, ids))),
        )

    def _id(self, word: str) -> int:
        if not (self.folds and word.strip()):
            return self.model.word_id(word)
        token = self.preprocessing.tokens([lower(word, self.language)])[0]
        return self.known.get(self.folded(token)) or self.model.word_id(word)

    def _token_ends(self, letters: str, start: int) -> list[int]:
        """Where a known token from `start` may end: beside a mark, or before a clitic like n't."""
        return [
            end
            for end in range(start + 1, len(letters) + 1)
            if (
                not letters[end - 1 : end + 1].isalnum()
                or (end < len(letters) and begins_one(letters[end:], self._clitics))
            )
            and (letters[start:end] in self.known or self._id(letters[start:end]) == DROPPED)
        ]

    def folded(self, word: str) -> str:
        """The spelling by which words are compared."""
        if not self.folds:
            return word
        word = lower(word, self.language).replace("ς", "σ")  # a final sigma may not stay final
        return word.replace("ß", "ss") if self.spells_ss else word

    def _warn_of_unspellable(self, common: list[str], letters: str, are_tokens: bool) -> None:
        alphabet = set(self.folded(self.preprocessing.fold(letters)))
        if self.subwords:
            alphabet.add(WORD_START)
        elif not are_tokens:  # pyctcdecode joins its pieces into words
            alphabet.discard(WORD_START)
        words = [word for word in common if any(map(str.isalpha, word))]
        lost = [word for word in words if not alphabet.issuperset(self.folded(word))]
        # A short list of whole words has few letters, so there it counts if none is spelt.
        if words and len(lost) > len(words) * (0.99 if are_tokens else 0.5):
            remedy = "train it on text as the acoustic model writes it"
            if any(word.startswith(WORD_START) for word in lost[:10]):
                remedy = "for pieces, train on plain text with data.pieces=FILE"
            logger.warning(
                f"The decoder's labels cannot spell {len(lost) / len(words):.0%} of the model's "
                f"commonest words, such as {' '.join(lost[:3])}, so it will hardly help; {remedy}."
            )

    @cached_property
    def _alphabet(self) -> set[str]:
        return set("".join(self.known))

    @cached_property
    def _spellings(self) -> list[str]:
        fused = FUSED if self.preprocessing.tokenizer == "treebank" else ()  # "cannot" is "can not"
        return sorted([*self.known, *(word for word in fused if not has_unknown(self.ids(word)))])

    @cached_property
    def _clitics(self) -> list[str]:
        """Tokens that are split off between two letters."""
        return [word for word in self._spellings if word in ("n't", "n’t")]


def begins_one(letters: str, ordered: list[str]) -> bool:
    """Whether any of the sorted words begins with `letters`."""
    place = bisect_left(ordered, letters)
    return place < len(ordered) and ordered[place].startswith(letters)


def has_unknown(ids: Sequence[int]) -> bool:
    return any(map(is_unknown, ids))
