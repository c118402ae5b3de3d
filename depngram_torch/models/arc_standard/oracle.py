"""Between trees and transition sequences. Heads are 1-based, with 0 for the root."""

from collections.abc import Sequence

from depngram_torch.text.sentence import with_one_root, word_in_cycle

SHIFT, END = 0, 1
FIRST_ARC = 2  # then left and right arcs alternate, label by label


def left_arc(label: int) -> int:
    """The top of the stack takes the item under it as a dependent."""
    return FIRST_ARC + 2 * label


def right_arc(label: int) -> int:
    """The item under the top takes the top as a dependent."""
    return FIRST_ARC + 2 * label + 1


def is_tree(heads: Sequence[int]) -> bool:
    """Whether every word leads up to a root."""
    return all(0 <= head <= len(heads) for head in heads) and word_in_cycle(heads) is None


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


def derive(heads: Sequence[int], labels: Sequence[int]) -> list[int] | None:
    """The 2n transitions that make each arc as early as possible; None if the tree needs `lift`."""
    waiting = [0] * (len(heads) + 1)  # dependents not yet attached
    for head in heads:
        waiting[head] += 1
    stack, transitions = [], []
    for word in range(1, len(heads) + 1):
        stack.append(word)
        transitions.append(SHIFT)
        while len(stack) > 1:
            under, top = stack[-2:]
            if heads[under - 1] == top and not waiting[under]:
                transitions.append(left_arc(labels[under - 1]))
                del stack[-2]
            elif heads[top - 1] == under and not waiting[top]:
                transitions.append(right_arc(labels[top - 1]))
                del stack[-1]
            else:
                break
            waiting[stack[-1]] -= 1
    return [*transitions, END] if len(stack) == 1 else None


def rebuild(transitions: Sequence[int]) -> tuple[list[int], list[int]]:
    """The heads and labels that a derivation builds. The root's label is -1."""
    heads: list[int] = []
    labels: list[int] = []
    stack: list[int] = []
    for transition in transitions:
        if transition == SHIFT:
            heads.append(0)
            labels.append(-1)
            stack.append(len(heads))
        elif transition != END:
            label, rightward = divmod(transition - FIRST_ARC, 2)
            dependent = stack.pop(-1 if rightward else -2)
            heads[dependent - 1], labels[dependent - 1] = stack[-1], label
    return heads, labels
