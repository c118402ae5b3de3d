"""The counts of pieces, against a search through every set of a sentence's words."""

import random
from collections import Counter
from itertools import combinations, pairwise

import pytest

from depngram_torch.expressions import pieces
from depngram_torch.expressions.pieces import count_pieces, positions, tree_joins, window_joins
from tests.expressions.texts import parsed


def random_sentence(generator, length):
    """Words and any tree over them, projective or not."""
    order = generator.sample(range(1, length + 1), length)
    heads = {word: generator.choice(order[:n] or [0]) for n, word in enumerate(order)}
    return generator.choices("aaabbc,", k=length), [heads[word] for word in sorted(heads)]


def near_in_tree(heads, first, second):
    def with_linked(word):
        dependents = {other for other, head in enumerate(heads, 1) if head == word}
        linked = {word, heads[word - 1], *dependents} - {0}
        return {other for other in linked if abs(other - word) < pieces.SPAN}

    return abs(first - second) == 1 or bool(with_linked(first) & with_linked(second))


def in_window(heads, first, second):
    return abs(first - second) < 5


def brute_force(sentences, joined, min_count):
    """For each size, the words of each frequent piece, and where it stands."""

    def types(number, places):
        return tuple(sentences[number][0][place - 1] for place in places)

    def is_allowed(number, places, smaller):
        _, heads = sentences[number]
        gaps = sum(right - left > 1 for left, right in pairwise(places))
        if gaps > pieces.MOST_GAPS or places[-1] - places[0] >= pieces.SPAN:
            return False
        if not all(word.isalpha() and counts[word] >= min_count for word in types(number, places)):
            return False
        rests = {last: tuple(place for place in places if place != last) for last in places}
        return len(places) == 1 or any(
            (number, rest) in smaller and any(joined(heads, last, other) for other in rest)
            for last, rest in rests.items()
        )

    counts, found = Counter(word for words, _ in sentences for word in words), set()
    for size in range(1, pieces.MOST_WORDS + 1):
        found = {
            (number, places)
            for number, (words, _) in enumerate(sentences)
            for places in combinations(range(1, len(words) + 1), size)
            if is_allowed(number, places, found)
        }
        seen = Counter(types(*occurrence) for occurrence in found)
        found = {occurrence for occurrence in found if seen[types(*occurrence)] >= min_count}
        yield {words: count for words, count in seen.items() if count >= min_count}, found


@pytest.mark.parametrize("min_count", [1, 4, 30])
@pytest.mark.parametrize("joined", [near_in_tree, in_window])
def test_counts_and_occurrences_are_those_of_brute_force(joined, min_count, monkeypatch):
    monkeypatch.setattr(pieces, "CHUNK", 16)
    generator = random.Random(min_count)
    sentences = [random_sentence(generator, length) for length in [16, *range(1, 10), 8, 9, 10]]
    text = parsed(sentences)
    assert len(text.lengths) == len(sentences)
    joins = tree_joins(text) if joined is near_in_tree else window_joins(text, 5)
    expected = brute_force(sentences, joined, min_count)
    for level, (counts, where) in zip(count_pieces(text, joins, min_count), expected, strict=True):
        names = [tuple(text.names[word] for word in row) for row in level.types(text).tolist()]
        assert dict(zip(names, level.counts.tolist(), strict=True)) == counts
        places = positions(level.occurrences, level.size)
        numbers = text.sentence[places[:, 0]]
        inside = (places - text.starts[numbers][:, None] + 1).tolist()
        assert sorted(zip(numbers.tolist(), map(tuple, inside), strict=True)) == sorted(where)
