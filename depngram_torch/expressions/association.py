"""How firmly the words of each piece hold together."""

from collections.abc import Sequence

import torch
from torch import Tensor

from depngram_torch.expressions.parsed import ParsedText
from depngram_torch.expressions.pieces import Pieces
from depngram_torch.runtime.indexing import take, total_by

CHANCE = 1.5  # nats of PMI that grammar alone gives to any two words
MARGIN = 0.5  # nats by which a word must beat its own mean PMI
MOST_CHANCE = 3.0  # nats; a higher mean comes from the word's own expressions
REPEAT = 4.0  # nats of PMI with itself, which any word has since speakers repeat themselves
DOUBT = 1.0  # standard deviations off each count, since the best of many rare pieces are lucky
CEILING = 6.0  # nats; more PMI only says that the words are rare, as those of names are


class Association:
    """Made from the pieces of each size, from one word up."""

    def __init__(self, text: ParsedText, levels: Sequence[Pieces]) -> None:
        self.text = text
        self.levels = levels
        pairs = levels[1].types(text)
        counts = levels[1].counts.double()
        pmi = self._pmi(counts, *take(text.counts, pairs).T)
        # For each type, as the left word and as the right. "I" goes with most verbs, so it takes
        # a high PMI to show that it goes with one of them in particular. A rarer word's mean owes
        # more to its own expressions, and counts half.
        self.chance = []
        for words in pairs.T:
            total, weight = (total_by(words, x, len(text.names)) for x in (counts * pmi, counts))
            usual = (total / weight.clamp(min=1) + MARGIN).clamp(CHANCE, MOST_CHANCE)
            self.chance.append(usual.where(text.is_common, (usual + CHANCE) / 2))

    def strengths(self, pieces: Pieces, types: Tensor) -> Tensor:
        """[pieces]: the strength of each one's weakest cut into a left and a right side.

        That is √P(piece | the rarer side) times the PMI of the sides beyond chance. So one side
        may be a common particle, if its verb foretells it.
        """
        seen, strengths = pieces.counts.double(), []
        counts = (seen - DOUBT * seen.sqrt()).clamp(min=0.5)
        for cut in range(1, pieces.size):
            sides = types[:, :cut], types[:, cut:]
            left, right = (self.levels[s.shape[1] - 1].count_of(s).maximum(seen) for s in sides)
            chance = torch.full_like(counts, CHANCE)
            for side, usual, is_commoner in zip(
                sides, self.chance, (left >= right, right > left), strict=True
            ):
                if side.shape[1] == 1:
                    chance = take(usual, side[:, 0]).where(is_commoner, chance)
            if pieces.size == 2:
                chance = chance.where(types[:, 0] != types[:, 1], REPEAT)
            excess = CEILING * ((self._pmi(counts, left, right) - chance) / CEILING).tanh()
            strengths.append((counts / left.minimum(right)).sqrt() * excess)
        return torch.stack(strengths).amin(0)

    def _pmi(self, together: Tensor, left: Tensor, right: Tensor) -> Tensor:
        return (together * len(self.text) / (left * right)).log()
