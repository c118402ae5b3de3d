"""From words as a user types them to a model's word ids."""

from collections.abc import Callable

from depngram_torch.corpus.vocabulary import BOS, EOS, UNK
from depngram_torch.errors import UserError
from depngram_torch.text.preprocessing import Preprocessing

DROPPED = -1  # the id of a word that preprocessing removes
FIRST_UNKNOWN = -2  # from here down, ids of unknown words whose spelling a model reads
MARKERS = {"<s>": BOS, "</s>": EOS}
CACHED_WORDS = 1 << 20


def is_unknown(word: int) -> bool:
    return word == UNK or word <= FIRST_UNKNOWN


class WordIds(dict[str, int]):
    """The id of each word as typed, or `DROPPED`. A word is preprocessed when it is first seen."""

    def __init__(self, token_id: Callable[[str], int], preprocessing: Preprocessing) -> None:
        self.token_id, self.preprocessing = token_id, preprocessing

    def __missing__(self, word: str) -> int:
        if not isinstance(word, str):
            raise UserError(f"A word is a string, not {word!r:.60}.")
        if word.isalpha():
            found = self.token_id(self.preprocessing.fold(word))  # all that could change it
        elif word in MARKERS or not word.strip():
            found = UNK
        else:
            tokens = self.preprocessing.sentence([word]).tokens
            found = self.token_id(tokens[0]) if tokens else DROPPED
        if len(self) >= CACHED_WORDS:
            self.clear()
        self[word] = found
        return found
