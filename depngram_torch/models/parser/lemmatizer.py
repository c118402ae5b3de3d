"""Lemmas: from a dictionary for a word that was given one, and else by ranking its candidates.

The raw text is evidence. A good candidate occurs in it, has a vector like the word's, and could be
the lemma of other words there too.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate, takewhile
from operator import eq
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import UNK
from depngram_torch.counts.keys import find, number_keys, with_missing
from depngram_torch.em.tuning import Lbfgs
from depngram_torch.learning.classifier import hashed
from depngram_torch.models.dmv import code_points
from depngram_torch.models.parser.lemma_rules import LemmaRules, find_edits
from depngram_torch.models.parser.spelling import spelling_features, string_keys
from depngram_torch.models.parser.vectors import WordVectors
from depngram_torch.runtime.indexing import take, total_by

PRECISION = 1.0  # of the weights' Gaussian prior
LBFGS_STEPS = 30
MOST_EXAMPLES, RANKED_AT_ONCE = 6000, 2000  # distinct words
SIMILARITY_BOUNDS = torch.tensor([0.0, 0.2, 0.4, 0.6, 0.8])


class Word(NamedTuple):
    spelling: str
    tag: str
    features: str
    is_first: bool  # in its sentence, where a capital says little


class KeyTable(NamedTuple):
    keys: Tensor  # sorted
    values: Tensor  # [keys + 1]; the last, for any other key, is 0

    def look_up(self, keys: Tensor) -> Tensor:
        return take(self.values, find(self.keys, keys))


class Candidates(NamedTuple):
    """Those of several words, end to end."""

    lemmas: list[str]
    owners: Tensor  # each one's word
    keys: Tensor  # [candidates, features]


class Lemmatizer:
    """Each of `lines` is a given spelling, tag and lemma, between tabs; the commonest first.

    Without `tensors`, it must be `fit`.
    """

    def __init__(
        self, lines: Sequence[str], vectors: WordVectors, tensors: Sequence[Tensor] = ()
    ) -> None:
        self.vectors, self.lexicon = with_missing(vectors.vectors, 0), vectors.lexicon
        entries = [line.split("\t") for line in lines]
        self.dictionary = {(spelling, tag): lemma for spelling, tag, lemma in reversed(entries)}
        lower = dict.fromkeys((word.lower(), tag, lemma.lower()) for word, tag, lemma in entries)
        self.irregular = {
            word.lower(): lemma
            for word, _, lemma in reversed(entries)
            if not find_edits(word.lower(), lemma.lower())
        }
        self.rules = {
            tag: LemmaRules((word, lemma) for word, own, lemma in lower if own == tag)
            for tag in dict.fromkeys(tag for _, tag, _ in lower)
        }
        # The number of given forms of each lemma: with a tag, and with any.
        self.forms = Counter((tag, lemma) for _, tag, lemma in lower)
        self.all_forms = Counter(lemma for _, _, lemma in lower)
        self.attested = {*self.lexicon.numbers, *self.all_forms}
        if tensors:
            self.raw_forms, self.weights = KeyTable(*tensors[:2]), KeyTable(*tensors[2:])

    def lemmatize(self, words: Iterable[Word]) -> dict[Word, str]:
        found = {word: self._look_up(word) for word in set(words)}
        unknown = [word for word, lemma in found.items() if not lemma]
        for start in range(0, len(unknown), RANKED_AT_ONCE):
            lemmas, owners, keys = self._candidates(unknown[start : start + RANKED_AT_ONCE])
            # In rising order of score, so that each word's best candidate is written last.
            order = self.weights.look_up(keys).sum(1).argsort(stable=True)
            for row, owner in zip(order.tolist(), owners[order].tolist(), strict=True):
                found[unknown[start + owner]] = lemmas[row]
        return found

    def fit(self, examples: Sequence[tuple[Word, str]]) -> list[Tensor]:
        """A softmax over each word's candidates, as if the word were not in the dictionary."""
        self.raw_forms = self._count_raw_forms()
        words, wanted = zip(*examples[:: 1 + len(examples) // MOST_EXAMPLES], strict=True)
        lemmas, owners, keys = self._candidates(words, wanted)
        pairs = zip(lemmas, owners.tolist(), strict=True)
        is_right = torch.tensor([lemma == wanted[owner] for lemma, owner in pairs])
        usable = take(total_by(owners, is_right.long(), len(words)) > 0, owners)
        owners, is_right, (known, rows) = (
            owners[usable],
            is_right[usable],
            number_keys(keys[usable].flatten()),
        )
        weights = torch.zeros(len(known), dtype=torch.float64)

        def loss() -> Tensor:
            odds = take(weights, rows).view(len(owners), -1).sum(1).clamp(-200, 200).exp()
            every, right = (total_by(owners, x, len(words)) for x in (odds, odds * is_right))
            errors = odds / take(every, owners) - odds * is_right / take(right, owners)
            by_key = total_by(rows, errors.repeat_interleave(keys.shape[1]), len(known))
            weights.grad = by_key + PRECISION * weights
            return (every / right).log().nansum() + PRECISION * weights.square().sum() / 2

        if len(known):
            Lbfgs(weights, max_iter=LBFGS_STEPS, history_size=8).step(loss)
        self.weights = KeyTable(known, with_missing(weights.float(), 0))
        return [*self.raw_forms, *self.weights]

    def _look_up(self, word: Word) -> str:
        lower = word.spelling.lower()
        return (
            self.dictionary.get((word.spelling, word.tag))
            or self.dictionary.get((lower, word.tag))
            or self.irregular.get(lower, "")
        )

    def _count_raw_forms(self) -> KeyTable:
        """For a tag and a lemma, how many raw types could be its forms, if several."""
        types, keys = self.lexicon.spellings.words[: len(self.vectors) - 1], [torch.zeros(0).long()]
        for tag, rules in self.rules.items():
            if len(rules.prefixes) + len(rules.suffixes) > 2:
                lemmas = (own for word in types for own in {c[0] for c in rules.candidates(word)})
                keys.append(hashed(string_keys(lemmas), string_keys([tag])))
        distinct, counts = torch.cat(keys).unique(return_counts=True)
        return KeyTable(distinct[counts > 1], with_missing(counts[counts > 1].short(), 0))

    def _candidates(self, words: Sequence[Word], held_out: Sequence[str] = ()) -> Candidates:
        """`held_out` has each word's given lemma, which is then left out of every count."""
        lemmas, strings, numbers, no_rules = [], [], [], LemmaRules([])
        for owner, (spelling, tag, _, _) in enumerate(words):
            lower, rules = spelling.lower(), self.rules.get(tag, no_rules)
            given = held_out[owner].lower() if held_out else ""
            own_prefix, own_suffix = (given and find_edits(lower, given)) or (None, None)
            for lemma, prefix, suffix in rules.candidates(lower, self.attested):
                facts = (
                    self.lexicon.numbers.get(lemma, UNK),
                    lemma == lower,
                    rules.prefixes[prefix] - (prefix == own_prefix),
                    rules.suffixes[suffix] - (suffix == own_suffix),
                    self.forms[tag, lemma] > (lemma == given),
                    self.all_forms[lemma] > (lemma == given),
                )
                cased = lemma if spelling == lower else _with_capitals(lemma, spelling)
                for own in dict.fromkeys([lemma, cased]):
                    lemmas.append(own)
                    strings.append((lemma, *prefix, *suffix))
                    numbers.append((owner, own != lemma, *facts))
        columns = torch.from_numpy(np.array(numbers, np.int64)).unbind(1)
        return Candidates(lemmas, columns[0], self._feature_keys(words, strings, columns))

    def _feature_keys(
        self, words: Sequence[Word], strings: Sequence[tuple[str, ...]], numbers: Sequence[Tensor]
    ) -> Tensor:
        """[candidates, features], from what `_candidates` notes of each."""
        owners, is_cased, lemma_types, is_same, prefixes, suffixes, has_forms, is_lemma = numbers
        lemmas, *affixes = zip(*strings, strict=True)
        old_start, new_start, old_end, ending = map(string_keys, affixes)
        prefix, suffix = hashed(old_start, new_start), hashed(old_end, ending)
        spellings, tags, features, is_first = zip(*words, strict=True)
        tag, bundle = (take(string_keys(own), owners) for own in (tags, features))
        own = {name: take(keys, owners) for name, keys in spelling_features(spellings, 1).items()}
        types = torch.tensor([self.lexicon.numbers.get(word.lower(), UNK) for word in spellings])
        types, starts = take(types, owners), take(torch.tensor(is_first), owners)

        # A word that is not in the raw text counts as if it were there once.
        word_count = _bucket(take(self.lexicon.counts, types).clamp(min=1))
        count = word_count.where(is_same > 0, _bucket(take(self.lexicon.counts, lemma_types)))
        exists = hashed(is_same, count > 0)
        last = len(self.vectors) - 1
        vector, lemma_vector = (take(self.vectors, x.clamp(max=last)) for x in (types, lemma_types))
        similarity = torch.bucketize((vector * lemma_vector).sum(1), SIMILARITY_BOUNDS) * (
            1 - is_same
        )
        raw_forms = self.raw_forms.look_up(hashed(string_keys(lemmas), tag)) + (types == UNK)
        raw_forms = raw_forms.long().clamp(min=1)
        most = torch.zeros(len(words)).long().scatter_reduce_(0, owners, raw_forms, "amax")
        templates = [
            # Evidence that holds for any edit.
            *((exists, values) for values in (0 * tag, tag, similarity)),
            (is_same, count),
            (exists, (count - word_count).sign()),
            (has_forms, is_lemma),
            (_bucket(suffixes),),
            (_bucket(prefixes),),
            (raw_forms.clamp(max=6),),
            ((take(most, owners) - raw_forms).clamp(max=4),),
            # Which words take which edits, and how lemmas end.
            *(
                (tag, edit, x)
                for edit in (is_same, prefix, suffix, ending)
                for x in (0 * tag, bundle)
            ),
            (tag, is_same, own["shape"]),
            (tag, ending, count > 0),
            (suffix,),
            (suffix, own["suffix2"]),
            *((tag, suffix, own[f"suffix{letters}"]) for letters in range(1, 5)),
            *((prefix, own[f"prefix{letters}"]) for letters in range(1, 4)),
            *((tag, end) for end in accumulate(code_points(lemmas, 4, backwards=True), hashed)),
            # Whether the capitals stay.
            *((is_cased, values) for values in (tag, own["shape"], hashed(tag, starts))),
            (is_cased, starts, take(self.lexicon.capitalised, types)),
        ]
        keys = [reduce(hashed, parts, torch.full_like(tag, n)) for n, parts in enumerate(templates)]
        return torch.stack(keys, 1)


def _bucket(counts: Tensor) -> Tensor:
    """0, 1, 2 for up to 3, 3 for up to 7, and so on to 5."""
    return (counts.clamp(min=0) + 1).log2().ceil().long().clamp(max=5)


def _with_capitals(lemma: str, spelling: str) -> str:
    """The lemma, with the start that it shares with the word as the word spells it."""
    shared = sum(takewhile(bool, map(eq, lemma, spelling.lower())))
    return spelling if lemma == spelling.lower() else spelling[:shared] + lemma[shared:]
