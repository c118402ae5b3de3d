"""From words as a user types them to a model's word ids."""

from depngram_torch.corpus.vocabulary import BOS, EOS, Vocabulary
from depngram_torch.errors import UserError
from depngram_torch.text.preprocessing import Preprocessing

DROPPED = -1  # the id of a word that preprocessing removes
MARKERS = {"<s>": BOS, "</s>": EOS}
CACHED_WORDS = 1 << 20


class WordIds(dict[str, int]):
    """The id of each word as typed, or `DROPPED`. A word is preprocessed when it is first seen."""

    def __init__(self, vocabulary: Vocabulary, preprocessing: Preprocessing) -> None:
        self.vocabulary, self.preprocessing = vocabulary, preprocessing

    def __missing__(self, word: str) -> int:
        if not isinstance(word, str):
            raise UserError(f"A word is a string, not {word!r:.60}.")
        if word.isalpha():
            found = self.vocabulary.id(self.preprocessing.fold(word))  # all that could change it
        elif word in MARKERS or not word.strip():
            found = self.vocabulary.id(word)
        else:
            tokens = self.preprocessing.sentence([word]).tokens
            found = self.vocabulary.id(tokens[0]) if tokens else DROPPED
        if len(self) >= CACHED_WORDS:
            self.clear()
        self[word] = found
        return found
