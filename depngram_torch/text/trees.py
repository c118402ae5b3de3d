"""Checks and cuts on a list of heads: 1-based, with 0 for the root."""

from collections.abc import Sequence


def word_in_cycle(heads: Sequence[int]) -> int | None:
    """A word that is its own ancestor, if there is one."""
    first_reached_from = [-1] + [0] * len(heads)
    for start in range(1, len(heads) + 1):
        word = start
        while not first_reached_from[word]:
            first_reached_from[word] = start
            word = heads[word - 1]
        if first_reached_from[word] == start:
            return word
    return None


def with_one_root(heads: Sequence[int]) -> list[int]:
    """The first root takes the others as its dependents."""
    root = heads.index(0) + 1
    return [head or (0 if word == root else root) for word, head in enumerate(heads, 1)]


def restrict(heads: Sequence[int], kept: Sequence[int]) -> list[int]:
    """The tree over the words numbered `kept`: each hangs from its nearest kept ancestor."""
    # A kept word's new number; once it is known, a dropped word's nearest kept ancestor's.
    numbers = {0: 0} | {word: number for number, word in enumerate(kept, 1)}
    restricted = []
    for word in kept:
        dropped = []
        head = heads[word - 1]
        while head not in numbers:
            dropped.append(head)
            head = heads[head - 1]
        numbers.update(dict.fromkeys(dropped, numbers[head]))
        restricted.append(numbers[head])
    return with_one_root(restricted) if restricted else []
