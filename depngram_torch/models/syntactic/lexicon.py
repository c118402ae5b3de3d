"""From words to the network's rows, with what their stems and endings say.

Rare words that end alike share a row, as in `hybrid_neural`. An unknown word is predicted as
`<unk>`, so perplexities compare with other models'; but it is read as a known word that is spelt
like it, or else as a rare word with its ending.
"""

from collections import Counter

import torch
from torch import Tensor, nn

from depngram_torch.corpus.vocabulary import EOS, UNK, Vocabulary
from depngram_torch.corpus.word_ids import FIRST_UNKNOWN
from depngram_torch.learning.rare_words import ENDINGS, FEWEST_SHARERS
from depngram_torch.runtime.indexing import take

SHORTEST_STEM, LONGEST_STEM = 3, 6  # characters


class Lexicon(nn.Module):
    word_rows: Tensor  # [vocabulary]
    log_shares: Tensor  # [vocabulary]: ln p(word | row)
    row_endings: Tensor  # [rows]: the number of each one's longest common ending; 0 is none
    shorter_endings: Tensor  # [endings, 3]: the numbers of each one's last 3, 2 and 1 characters
    row_stems: Tensor  # [rows]: the number of a stem that it shares with other rows; 0 is none

    def __init__(self, vocabulary: Vocabulary, word_rows: Tensor, log_shares: Tensor) -> None:
        super().__init__()
        self.vocabulary = vocabulary
        self.commonest_number = next(filter(str.isdigit, vocabulary.words), "")
        self.rows = int(word_rows.max()) + 1
        members: list[list[str]] = [[] for _ in range(self.rows)]
        self.listed_rows = word_rows.tolist()
        for word, row in zip(vocabulary.words, self.listed_rows, strict=True):
            members[row].append(word if row > EOS else "")
        spellings = list(map(_shared_ending, members))
        self.shared_rows = {spellings[row]: row for row, own in enumerate(members) if own[1:]}
        row_endings, shorter_endings = _number_endings(spellings)
        row_stems = _number_stems([own[0] if len(own) == 1 else "" for own in members])
        self.stems = int(row_stems.max()) + 1
        self.register_buffer("word_rows", word_rows)
        self.register_buffer("log_shares", log_shares)
        self.register_buffer("row_endings", row_endings.to(word_rows), persistent=False)
        self.register_buffer("shorter_endings", shorter_endings.to(word_rows), persistent=False)
        self.register_buffer("row_stems", row_stems.to(word_rows), persistent=False)

    def token_id(self, token: str) -> int:
        """An unknown word's id names the row that it is read as."""
        if known := self.vocabulary.id(token):
            return known
        for spelling in self._stand_ins(token):
            if alike := self.vocabulary.id(spelling):
                return FIRST_UNKNOWN - self.listed_rows[alike]
        return self.id_by_ending(token)

    def id_by_ending(self, token: str) -> int:
        """The id of an unknown word that is read as a rare word with this one's ending."""
        rows = (self.shared_rows.get(token[-length:]) for length in ENDINGS)
        return next((FIRST_UNKNOWN - row for row in rows if row), UNK)

    def _stand_ins(self, token: str) -> tuple[str, ...]:
        if not any(map(str.isalnum, token)):  # or else a quote or a bracket would read as a noun
            return token[:1], ","
        return (self.commonest_number,) if token[0].isdigit() else (token.lower(),)

    def input_rows(self, words: Tensor) -> Tensor:
        return take(self.word_rows, words.clamp(min=UNK)).where(words >= UNK, FIRST_UNKNOWN - words)

    def output_rows(self, words: Tensor) -> tuple[Tensor, Tensor]:
        """Each word's row, and ln p(word | row)."""
        words = words.clamp(min=UNK)
        return take(self.word_rows, words), take(self.log_shares, words)


def _shared_ending(words: list[str]) -> str:
    endings = ({word[-length:] for word in words} for length in ENDINGS)
    return next((alike.pop() for alike in endings if len(alike) == 1), "")


def _number_endings(spellings: list[str]) -> tuple[Tensor, Tensor]:
    """`row_endings` and `shorter_endings`, of the endings that enough rows have."""
    counts = Counter(end for word in spellings for end in {word[-n:] for n in ENDINGS})
    common = sorted({"", *(ending for ending, count in counts.items() if count >= FEWEST_SHARERS)})
    numbers = {ending: number for number, ending in enumerate(common)}
    longest = [
        next((numbers[word[-n:]] for n in ENDINGS if word[-n:] in numbers), 0) for word in spellings
    ]
    shorter = [[numbers[end[-n:]] if n <= len(end) else 0 for n in ENDINGS] for end in common]
    return torch.tensor(longest), torch.tensor(shorter)


def _number_stems(words: list[str]) -> Tensor:
    """`row_stems`. A stem is the start of a word, once endings that leave a word are taken off."""
    known = set(words)

    def stem(word: str) -> str:
        shorter = (word[:-n] for n in ENDINGS if len(word) - n >= SHORTEST_STEM)
        return next((stem(base) for base in shorter if base in known), word[:LONGEST_STEM])

    stems = list(map(stem, words))
    shared = sorted({"", *(own for own, count in Counter(stems).items() if count > 1)})
    numbers = {own: number for number, own in enumerate(shared)}
    return torch.tensor([numbers.get(own, 0) for own in stems])
