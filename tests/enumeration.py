"""Trees listed one by one, straight from their definitions: the answers that charts must match."""

from functools import cache
from itertools import product


def ancestors(heads, word):
    """From its head up to the root, 0; None if there is a cycle."""
    chain = []
    while word:
        word = heads[word - 1]
        chain.append(word)
        if len(chain) > len(heads):
            return None
    return chain


def is_projective_tree(heads):
    above = [ancestors(heads, word) for word in range(1, len(heads) + 1)]
    if list(heads).count(0) != 1 or None in above:
        return False
    return all(
        head in above[between - 1]
        for word, head in enumerate(heads, 1)
        for between in range(min(word, head) + 1, max(word, head))
    )


@cache
def trees(length, direction="both"):
    def choices(word):
        left, right = range(1, word), range(word + 1, length + 1)
        return [0, *{"both": [*left, *right], "left": right, "right": left}[direction]]

    candidates = product(*(choices(word) for word in range(1, length + 1)))
    return [heads for heads in candidates if is_projective_tree(heads)]


def factors(heads, order, stops=True, valence=False):
    """The tree's (side, ancestors, dependent) tuples, where a stop's dependent is 0."""

    def history(head):
        return tuple([head, *ancestors(heads, head), *[0] * order][: order - 1])

    found = [(0, history(0), heads.index(0) + 1)]
    for head in range(1, len(heads) + 1):
        for side, outward in enumerate([range(head - 1, 0, -1), range(head + 1, len(heads) + 1)]):
            dependents = [word for word in outward if heads[word - 1] == head]
            for rank, word in enumerate(dependents + [0] * stops):
                found.append((1 + side + 2 * (valence and rank > 0), history(head), word))
    return found


def right_edge_derivations(length, window=None):
    """Lists of (head, position, stopped) decisions; `</s>` is at `length + 1`.

    A head that is further back than `window` has left the edge, and decides nothing.
    """

    def go_on(edge, position):
        if position == length + 2:
            yield []
            return
        edge = [head for head in edge if not (head and window and position - head > window)]
        for kept in range(len(edge), 0, -1):
            decisions = [(head, position, True) for head in edge[kept:]]
            decisions.append((edge[kept - 1], position, False))
            for rest in go_on([*edge[:kept], position], position + 1):
                yield decisions + rest

    return list(go_on([0], 1))
