"""A word's spelling as hashed features, so that a word that was never seen has them too."""

import unicodedata
import zlib
from collections.abc import Iterable, Sequence
from itertools import accumulate, groupby

import torch
from torch import Tensor

from depngram_torch.io.atomic import encoded
from depngram_torch.learning.classifier import hashed
from depngram_torch.models.dmv import code_points


def spelling_features(words: Sequence[str], stem_length: int) -> dict[str, Tensor]:
    """[words] keys by name, such as "suffix2" for the last two letters."""
    lower = [word.lower() for word in words]
    last = code_points(lower, 4, backwards=True)
    first = code_points(lower, max(5, stem_length))
    # Decomposed, a Hangul syllable shows its last consonant, and an accent stands by itself.
    decomposed = code_points([unicodedata.normalize("NFD", word) for word in lower], 2, True)
    features = {"word": string_keys(lower), "shape": string_keys(map(_shape, words))}
    for name, letters in (("suffix", last), ("prefix", first), ("decomposed", decomposed)):
        features |= {f"{name}{n}": key for n, key in enumerate(accumulate(letters, hashed), 1)}
    return features | {
        "stem": features[f"prefix{stem_length}"],
        "inner1": last[1],
        "inner2": hashed(last[1], last[2]),
        "length": torch.tensor([min(len(word), 9) for word in words]),
    }


def string_keys(strings: Iterable[str]) -> Tensor:
    return torch.tensor([zlib.crc32(encoded(string)) for string in strings])


def _shape(word: str) -> str:
    """The kinds of its first runs of characters: "LuLlPN" for "Covid-19"."""
    categories = map(unicodedata.category, word)
    kinds = (kind if kind[0] == "L" else kind[0] for kind in categories if kind[0] != "M")
    return "".join([kind for kind, _ in groupby(kinds)][:4])
