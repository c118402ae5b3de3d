"""Many parser stacks at once, their transitions, and their atomic features ("atoms").

See Section 4.1 and Table 1 of Kim, Pate & Johnson.
"""

import torch
from torch import Tensor

SHIFT, END = 0, 1  # the transitions of Section 4.1, and one that ends the sentence
FIRST_ARC = 2  # then Left-Arc and Right-Arc alternate, label by label

# An item is a word and tag, and the word, tag and label of its outermost dependent on each side.
# Each is stored as its id + 1, so that 0 can mean "absent".
ITEM = ("w", "p", "lw", "lp", "ll", "rw", "rp", "rl")
ATOMS = (*(f"S{depth}{field}" for depth in (1, 2) for field in ITEM), "S3w", "S3p")
HEAD, LEFT, RIGHT, FIELDS = slice(0, 2), slice(2, 5), slice(5, 8), slice(0, 8)
BELOW, DEPTH, SIGNATURE, PREVIOUS, TRANSITION = range(8, 13)
EMPTY = 0  # the stack with nothing on it

_MIXER = 0x2545F4914F6CDD1D
_COLUMN_MIXERS = torch.tensor([pow(_MIXER, power, 1 << 63) for power in range(2, 32)])


def atom_columns(labelled: bool) -> list[int]:
    """The 18 features, or the 14 that are not labels."""
    return [column for column, name in enumerate(ATOMS) if labelled or not name.endswith("l")]


def _hash(rows: Tensor) -> Tensor:
    return (rows * _COLUMN_MIXERS[: rows.shape[1]].to(rows.device)).sum(1)


def distinct_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that differ, and each row's place among them."""
    order = _hash(rows).argsort()
    ranked = rows.index_select(0, order)
    first = torch.ones_like(order, dtype=torch.bool)
    first[1:] = (ranked[1:] != ranked[:-1]).any(1)
    places = torch.empty_like(order).scatter_(0, order, first.cumsum(0) - 1)
    return ranked.index_select(0, first.nonzero()[:, 0]), places


def allowed(atoms: Tensor, transitions: int) -> Tensor:
    """[stacks, transitions]: an arc needs two items, and the end exactly one."""
    one, two = (atoms[:, ATOMS.index(tag)] > 0 for tag in ("S1p", "S2p"))
    mask = two[:, None].repeat(1, transitions)
    mask[:, SHIFT] = True
    mask[:, END] = one & ~two
    return mask


class Stacks:
    """A pool of immutable stacks. A stack is a row: its top item, and a link to the rest.

    A transition adds one row, whatever the depth, and remembers the stack that it came from.
    """

    def __init__(self, device: torch.device) -> None:
        self._rows = torch.zeros((1, TRANSITION + 1), dtype=torch.long, device=device)
        self._size = 1

    def atoms(self, stacks: Tensor) -> Tensor:
        """[stacks, ATOMS]."""
        first = self._get(stacks)
        second = self._get(first[:, BELOW])
        third = self._get(second[:, BELOW])
        return torch.cat([first[:, FIELDS], second[:, FIELDS], third[:, HEAD]], 1)

    def depths(self, stacks: Tensor) -> Tensor:
        return self._rows[stacks, DEPTH]

    def signatures(self, stacks: Tensor) -> Tensor:
        """A 64-bit hash of all the items. Stacks that share it have the same future."""
        return self._rows[stacks, SIGNATURE]

    def shift(self, stacks: Tensor, words: Tensor, tags: Tensor) -> Tensor:
        items = stacks.new_zeros((len(stacks), len(ITEM)))
        items[:, HEAD] = torch.stack([words, tags], 1) + 1
        return self._push(items, stacks, stacks, torch.full_like(stacks, SHIFT))

    def reduce(self, stacks: Tensor, arcs: Tensor) -> Tensor:
        top = self._get(stacks)
        under = self._get(top[:, BELOW])
        arc = arcs[:, None] - FIRST_ARC
        label = arc // 2 + 1
        leftward = torch.cat([top[:, HEAD], under[:, HEAD], label, top[:, RIGHT]], 1)
        rightward = torch.cat([under[:, HEAD], under[:, LEFT], top[:, HEAD], label], 1)
        items = torch.where(arc % 2 == 0, leftward, rightward)
        return self._push(items, under[:, BELOW], stacks, arcs)

    def histories(self, stacks: Tensor) -> list[tuple[list[int], list[int]]]:
        """The transitions that led to each stack, and the tags that they shifted."""
        steps = []
        while bool((stacks != EMPTY).any()):
            rows = self._get(stacks)
            transition = rows[:, TRANSITION].masked_fill(stacks == EMPTY, -1)
            steps.append(torch.stack([transition, rows[:, ITEM.index("p")] - 1], 1))
            stacks = rows[:, PREVIOUS]
        return [
            ([move for move, _ in path if move >= 0], [tag for move, tag in path if move == SHIFT])
            for path in torch.stack(steps[::-1], 1).tolist()
        ]

    def _get(self, stacks: Tensor) -> Tensor:
        return self._rows.index_select(0, stacks)

    def _push(self, items: Tensor, below: Tensor, previous: Tensor, transitions: Tensor) -> Tensor:
        signatures = (self.signatures(below) + _hash(items)) * _MIXER
        signatures ^= signatures >> 29
        links = [below, self.depths(below) + 1, signatures, previous, transitions]
        start, self._size = self._size, self._size + len(items)
        if self._size > len(self._rows):
            spare = self._rows.new_empty((self._size, self._rows.shape[1]))
            self._rows = torch.cat([self._rows, spare])
        self._rows[start : self._size] = torch.cat([items, torch.stack(links, 1)], 1)
        return torch.arange(start, self._size, device=items.device)
