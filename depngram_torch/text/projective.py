"""Making a tree projective. Heads are 1-based, with 0 for the root."""

from collections.abc import Sequence

from depngram_torch.text.sentence import with_one_root


def lift(heads: Sequence[int]) -> list[int]:
    """A projective tree with one root (Nivre & Nilsson 2005).

    Further roots go under the first. Then the shortest arc that spans a word from outside its
    head's subtree moves up to the head's head, until there is none.
    """
    above = [0, *with_one_root(heads)]

    def dominates(head: int, word: int) -> bool:
        while word not in (head, 0):
            word = above[word]
        return word == head

    def crosses(word: int) -> bool:
        head = above[word]
        return not all(dominates(head, k) for k in range(min(head, word) + 1, max(head, word)))

    while crossing := [word for word in range(1, len(above)) if crosses(word)]:
        word = min(crossing, key=lambda word: abs(above[word] - word))
        above[word] = above[above[word]]
    return above[1:]
