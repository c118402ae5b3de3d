"""A word's candidate lemmas, by the edits that turn the given words into theirs."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator
from difflib import SequenceMatcher

Edit = tuple[str, str]  # at one end of a lower-cased word: what it has, and what its lemma has

LONGEST_AFFIX = 8
# Any of the commonest endings of lemmas may replace so many letters, if the result is attested.
MOST_ENDINGS, FREE_LETTERS = 40, 3


def find_edits(word: str, lemma: str) -> tuple[Edit, Edit] | None:
    """The edits before and after what the two share; None for an irregular pair."""
    start, lemma_start, size = SequenceMatcher(None, word, lemma, False).find_longest_match()
    end, lemma_end = start + size, lemma_start + size
    if size < min(len(word) / 3, 3) or max(start, len(word) - end) > LONGEST_AFFIX:
        return None
    return (word[:start], lemma[:lemma_start]), (word[end:], lemma[lemma_end:])


class LemmaRules:
    """The edits of one tag's distinct (word, lemma) pairs, which are lower-cased."""

    def __init__(self, pairs: Iterable[tuple[str, str]]) -> None:
        edits = [own for pair in pairs if (own := find_edits(*pair))]
        self.prefixes, self.suffixes = (Counter(own[end] for own in edits) for end in (0, 1))
        self._prefixes, self._suffixes = map(_replacements, (self.prefixes, self.suffixes))
        common = self.suffixes.most_common(MOST_ENDINGS)
        self._endings = list(dict.fromkeys(new for (_, new), _ in common))

    def candidates(
        self, word: str, attested: Container[str] | None = None
    ) -> Iterator[tuple[str, Edit, Edit]]:
        """Each lemma that a prefix edit and a suffix edit make, with those; the word itself too."""
        for start in range(min(len(word), LONGEST_AFFIX + 1)):
            for prefix in self._prefixes.get(word[:start], ()):
                for end in range(len(word), max(start, len(word) - LONGEST_AFFIX - 1), -1):
                    stem, old = prefix + word[start:end], word[end:]
                    endings = seen = self._suffixes.get(old, [])
                    if attested and (seen or len(old) <= FREE_LETTERS):
                        others = (new for new in self._endings if stem + new in attested)
                        endings = seen + [new for new in others if new not in seen]
                    for new in endings:
                        yield stem + new, (word[:start], prefix), (old, new)


def _replacements(edits: Iterable[Edit]) -> dict[str, list[str]]:
    grouped = defaultdict(list)
    for old, new in dict.fromkeys([("", ""), *edits]):
        grouped[old].append(new)
    return grouped
