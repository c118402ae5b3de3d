"""Which words behave as function words, verbs and modifiers, judged from their distribution.

Each cue is averaged over the tokens of a class, and then over the members, so that a rare word
gets the evidence of its kind. The weights were chosen on the dev sets of several languages.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from depngram_torch.counts.keys import number_keys
from depngram_torch.models.dmv.classes import class_bigrams
from depngram_torch.models.dmv.settings import DmvSettings
from depngram_torch.models.dmv.type_counts import EDGE, TypeCounts
from depngram_torch.models.dmv.word_order import DEGREES, OrderCues
from depngram_torch.runtime.indexing import take, total_by

FUNCTION, VERB, MODIFIER, LEAN = range(4)  # the columns of the roles
# The language's traits, and their names in metrics.json.
VERB_FINAL, FEW_FUNCTION_WORDS, NOUN_FINAL, COMPOUNDING = range(4)
TRAITS = ("head_final", "few_function_words", "noun_final", "compounding")

RARE = 1e-3  # of all tokens
MOST_COMMON = 0.55  # the share of the words that may count as common, in a text with few types
FULL_SENTENCE = 5  # words; a shorter line is often a heading
TINY = 1e-6


def find_roles(
    text: TypeCounts, classes: Tensor, settings: DmvSettings
) -> tuple[Tensor, Tensor, list[str]]:
    """[types, 4] roles, the language's 4 traits, and the keys of the word orders that are in doubt.

    All roles but `LEAN` are degrees from 0 to 1.
    """
    cues = _Cues(text, classes, settings.classes)
    function, verb = cues.function, cues.verb()
    order = cues.word_order(verb)
    verbs = DEGREES[settings.verb_position] if settings.verb_position else order.verbs()
    nouns = DEGREES[settings.noun_position] if settings.noun_position else order.nouns(verbs)
    doubts = {"verb_position": order.verbs_in_doubt(), "noun_position": order.nouns_in_doubt(verbs)}
    # Where verbs come last, a class that ends sentences is one of verbs.
    verb = verb.maximum(max(verbs, 0) * (2 * cues.finality()).clamp(0, 1))
    modifier = cues.modifier() * (1 - function) * (1 - verb)
    roles = torch.stack([function, verb * (1 - function), modifier, cues.lean()], 1)
    function_share = float((function * cues.tokens).sum() / (cues.tokens.sum() + TINY))
    few = max(0.0, 1 - function_share / 0.2)
    # Where function words part the phrases, nouns side by side are of one phrase.
    traits = torch.tensor([verbs, few, nouns, max(nouns, 0) * max(1 - 3 * few, 0)])
    in_doubt = [key for key, doubt in doubts.items() if doubt and not getattr(settings, key)]
    return roles.float(), traits, in_doubt


class _Cues:
    """Unless it says otherwise, each method gives a float64 for each type."""

    def __init__(self, text: TypeCounts, classes: Tensor, sizes: Sequence[int]) -> None:
        self.text, self.members = text, list(zip(classes, sizes, strict=True))
        spellings, counts = text.spellings, text.counts.double()
        self.tokens = counts * ~spellings.is_mark
        self.is_break = spellings.is_break.double().index_fill_(0, torch.tensor([EDGE]), 1)
        # The words alone, and the number of each one's sentence.
        is_word = take(self.tokens > 0, text.stream)
        self.words, self.sentence = text.stream[is_word], (text.stream == EDGE).cumsum(0)[is_word]
        self.lengths = self.sentence.bincount(minlength=1)
        self.in_full = take(self.lengths >= FULL_SENTENCE, self.sentence)

        # A function word is common, and of a class that has few rare words.
        ranked = self.tokens.sort(descending=True).values
        first_rare = torch.searchsorted(ranked.cumsum(0), MOST_COMMON * ranked.sum())
        rare = max(RARE * len(text.stream), float(ranked[first_rare]))
        openness = self.average(self.tokens * (counts <= rare))
        commonness = (counts / rare).clamp(0.1, 10).log()
        self.function = torch.sigmoid(12 * (0.4 - openness) + 0.5 * commonness)
        self.content = self.tokens * (1 - self.function)
        self.capitals = self.centred(self.average(text.capitals.double()))
        self.stems = spellings.stems()

    def lean(self) -> Tensor:
        """Below 0 for a word that opens phrases, as a preposition does; above for a closing one."""
        opens, closes = (self.own_average(self.beside(side, self.is_break)) for side in (0, 1))
        return (closes + TINY).log() - (opens + TINY).log()

    def verb(self) -> Tensor:
        """Verbs avoid each other, since a clause needs only one.

        That finds some of their classes. The others share stems and left neighbours with those.
        """
        repeats = self.standard(self.sentence_repeats()) + self.standard(self.near_repeats())
        seed = -repeats - 2 * self.capitals
        likely = torch.sigmoid(1.5 * (seed - 1.3))
        left, types = self.text.sides[0], torch.arange(len(seed))
        by_stem = by_neighbour = torch.zeros_like(seed)
        for classes, size in self.members:
            by_stem = by_stem + self.shared(likely, classes, size, types, self.stems, self.tokens)
            before, counts = take(classes, left.beside), left.counts.double()
            by_neighbour = by_neighbour + self.shared(
                likely, classes, size, left.own, before, counts
            )
        stem, neighbour = (self.standard(self.average(sums)) for sums in (by_stem, by_neighbour))
        return torch.sigmoid(2.4 * stem + 1.5 * neighbour + 0.45 * seed - 3)

    def modifier(self) -> Tensor:
        """A modifier can be left out (Mareček & Straka 2013), and clings to a content word."""
        boundary = self.is_break.maximum(self.function)
        opens, closes = (
            self.centred((self.average(self.beside(side, boundary)) + TINY).log())
            for side in (0, 1)
        )
        forms = take(self.stems.bincount(), self.stems).double().log()
        digits = self.tokens * self.text.spellings.has_digit
        return torch.sigmoid(
            3.75 * self.centred(self.reducibility())
            - 1.2 * self.standard(opens.minimum(closes))
            - 0.75 * self.standard(self.average(self.tokens * forms))
            + 4.5 * self.centred(self.average(digits))
            - 5 * self.capitals
            - 2.6
        )

    def word_order(self, verb: Tensor) -> OrderCues:
        first, last = self.ends
        shares = self.tokens * self.function / (self.tokens.sum() + TINY)
        lean = self.lean()
        return OrderCues(
            verb_ratio=float((take(verb, last).sum() + 5) / (take(verb, first).sum() + 5)),
            finality=float(take(self.finality(), last).sum() / (len(last) + 5)),
            lean=float(lean @ shares / (shares.sum() + TINY)),
            opening=float((-lean).tanh().clamp(min=0) @ shares),
            closing=float(lean.tanh().clamp(min=0) @ shares),
            first_stands_alone=self.first_stands_alone(verb),
            words=int(self.tokens.sum()),
        )

    def first_stands_alone(self, verb: Tensor) -> float:
        stream = self.text.stream
        inside = take(((1 - self.function - verb).clamp(min=0) * (self.tokens > 0)).float(), stream)
        outside = 1 - inside
        alone = total_by(stream[1:-1], (outside[:-2] * outside[2:]).double(), len(self.text))
        shares = take(self.average(alone).float(), stream)
        pairs = outside[:-3] * inside[1:-2] * inside[2:-1] * outside[3:]
        return float((shares[1:-2] - shares[2:-1]).sign() @ pairs / (pairs.sum() + 5))

    def finality(self) -> Tensor:
        """1 if a word of its classes is always a sentence's last content word; 0 if by chance."""
        share = self.average(self.ends[1].bincount(minlength=len(self.text)).double())
        return self.centred(share) / (1 - self.mean(share) + TINY)

    @cached_property
    def ends(self) -> tuple[Tensor, Tensor]:
        """The types of the full sentences' first content words, and of their last."""
        kept = self.in_full & take(self.function < 0.5, self.words)
        words, sentence = self.words[kept], self.sentence[kept]
        turn = sentence[:-1] != sentence[1:]
        return words[1:][turn], words[:-1][turn]

    def reducibility(self) -> Tensor:
        """The pointwise mutual information of the classes on the two sides of a word."""
        stream = self.text.stream
        scores = torch.zeros(len(stream) - 2)
        for classes, size in self.members:
            seen = class_bigrams(self.text, classes, size)
            chance = seen.sum(1, keepdim=True) * seen.sum(0) / seen.sum()
            information = ((seen + 0.05 * chance + 0.5) / (1.05 * chance + 0.5)).log().flatten()
            own = take(classes, stream)
            scores += take(information, own[:-2] * (size + 1) + own[2:])
        sums = total_by(stream[1:-1], scores.double(), len(self.text))
        return self.average(sums / len(self.members))

    def sentence_repeats(self) -> Tensor:
        """ln of the pairs of one class in a sentence, over those expected by chance."""
        words, sentence = self.words[self.in_full], self.sentence[self.in_full]
        lengths = self.lengths[self.lengths >= FULL_SENTENCE]
        total = torch.zeros_like(self.tokens)
        for classes, size in self.members:
            own = take(classes, words)
            keys, places = number_keys(sentence * size + own)
            counts = places.bincount(minlength=len(keys)).double()
            pairs = total_by(keys % size, counts * (counts - 1), size + 1)
            shares = own.bincount(minlength=size + 1).double() / max(len(own), 1)
            chance = (lengths * (lengths - 1)).sum() * shares**2
            total += take(((pairs + 5) / (chance + 5)).log(), classes)
        return total

    def near_repeats(self) -> Tensor:
        """The same for words that stand two or three apart."""
        total = torch.zeros_like(self.tokens)
        for classes, size in self.members:
            pairs, chance = torch.zeros(2, size + 1, dtype=torch.float64)
            for first, second in self._apart(take(classes, self.words)):
                both = (first * (size + 1) + second).bincount(minlength=(size + 1) ** 2)
                both = both.view(size + 1, -1).double()
                pairs += both.diagonal()
                chance += both.sum(0) * both.sum(1) / both.sum().clamp(min=1)
            total += take(((pairs + 5) / (chance + 5)).log(), classes)
        return total

    def _apart(self, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for gap in (2, 3):
            together = self.sentence[gap:] == self.sentence[:-gap]
            yield values[:-gap][together], values[gap:][together]

    def shared(
        self, value: Tensor, classes: Tensor, size: int, types: Tensor, keys: Tensor, counts: Tensor
    ) -> Tensor:
        """Summed over a type's tokens: the mean `value` of other classes' words with the same key.

        `types`, `keys` and `counts` say how often each type has each key.
        """
        weights = counts * take((self.tokens > 0) * (1 - self.function), types)
        values = torch.stack([weights * take(value, types), weights], 1)
        cells, cell = number_keys(keys * (size + 1) + take(classes, types))
        of_key = take(total_by(keys, values, int(keys.max()) + 1), keys)
        sums, totals = (of_key - take(total_by(cell, values, len(cells)), cell)).unbind(1)
        means = (sums + 2 * self.mean(value)) / (totals + 2)
        return total_by(types, counts * means, len(value))

    def beside(self, side: int, value: Tensor) -> Tensor:
        """The sum of `value` over a type's neighbours on the left (0) or the right (1)."""
        return (self.text.sides[side] @ value.float()[:, None])[:, 0].double()

    def average(self, sums: Tensor) -> Tensor:
        """From a cue's sum over each type's tokens, its mean over the type's classes."""
        values = torch.stack([sums * (self.tokens > 0), self.tokens], 1)
        overall = values[:, 0].sum() / (self.tokens.sum() + TINY)
        total = torch.zeros_like(sums)
        for classes, size in self.members:
            of_class, tokens = total_by(classes, values, size + 1).unbind(1)
            total += take((of_class + 2 * overall) / (tokens + 2), classes)
        return total / len(self.members)

    def own_average(self, sums: Tensor) -> Tensor:
        """As `average`, but a common word's own tokens outweigh its classes."""
        return (sums + 20 * self.average(sums)) / (self.text.counts + 20)

    def mean(self, cue: Tensor) -> Tensor:
        """One number: the mean over the tokens of content words."""
        return (cue * self.content).sum() / (self.content.sum() + TINY)

    def centred(self, cue: Tensor) -> Tensor:
        return cue - self.mean(cue)

    def standard(self, cue: Tensor) -> Tensor:
        centred = self.centred(cue)
        return centred / (self.mean(centred**2) + TINY).sqrt()
