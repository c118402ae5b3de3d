"""What holds in the Universal Dependencies of any language: which tags tend to head which.

It is a prior in the manner of Naseem et al. (2010), and the given trees can overrule it.
"""

import torch
from torch import Tensor

from depngram_torch.models.dmv import FUNCTION, LEAN, MODIFIER, VERB, ClassedText

NOMINAL, ADJECTIVAL, VERBAL, ADVERBIAL, PUNCTUATION = range(5)
CONJUNCTION, ADPOSITION, AUXILIARY, OTHER_FUNCTION_WORD, EDGE = range(5, 10)

# The universal tags, and two for the positions around a sentence, each with its coarse class.
_COARSE = {
    **dict.fromkeys(["ROOT", "END"], EDGE),
    **dict.fromkeys(["NOUN", "PROPN", "PRON", "SYM", "X"], NOMINAL),
    **dict.fromkeys(["ADJ", "NUM"], ADJECTIVAL),
    **{"VERB": VERBAL, "ADV": ADVERBIAL, "PUNCT": PUNCTUATION, "CCONJ": CONJUNCTION},
    **{"ADP": ADPOSITION, "SCONJ": ADPOSITION, "AUX": AUXILIARY},
    **dict.fromkeys(["DET", "PART", "INTJ"], OTHER_FUNCTION_WORD),
}
UPOS = {name: number for number, name in enumerate(_COARSE)}
COARSE = torch.tensor(list(_COARSE.values()))

_LEAVES = ("ADP", "AUX", "CCONJ", "SCONJ", "DET", "PART", "PUNCT")
_USUAL_DEPENDENTS = {
    "ROOT": "VERB",
    "VERB": "NOUN PROPN PRON VERB ADV AUX SCONJ CCONJ PART PUNCT ADJ INTJ",
    "NOUN": "NOUN PROPN PRON NUM ADJ DET ADP CCONJ PUNCT VERB SYM X PART",
    "PROPN": "PROPN NOUN DET ADP CCONJ PUNCT NUM ADJ PART",
    "ADJ": "ADV AUX PUNCT CCONJ NOUN ADJ PRON",
    "PRON": "ADP",
    "NUM": "NUM ADP PUNCT ADV",
}
# [dependent, head]: 2 for a usual link, 0 for one under a function word, and else 1.
PLAUSIBILITY = torch.tensor(
    [
        [
            2 if dependent in _USUAL_DEPENDENTS.get(head, "").split() else int(head not in _LEAVES)
            for head in UPOS
        ]
        for dependent in UPOS
    ]
)


def guess_upos(text: ClassedText) -> Tensor:
    """[tokens]: the universal tag that `dmv`'s roles suggest, for want of a given one."""
    roles = text.token_roles
    is_function_word = roles[:, FUNCTION] > 0.5
    guesses = torch.full_like(text.types, UPOS["NOUN"])
    for name, applies in (  # a later one overrides an earlier
        ("ADJ", roles[:, MODIFIER] > 0.4),
        ("VERB", roles[:, VERB] > 0.4),
        ("PART", is_function_word),
        ("ADP", is_function_word & (roles[:, LEAN] < 0)),
        ("PUNCT", ~text.is_word),
    ):
        guesses.masked_fill_(applies, UPOS[name])
    return guesses
