"""What counts as punctuation."""

import unicodedata
from functools import lru_cache

# Universal Dependencies, the Penn Treebank, TreeTagger and the Chinese Treebank.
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
