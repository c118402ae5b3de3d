"""The exchange algorithm: splits a feature's values in two, in every node of a level at once.

The log-likelihood of a set of n examples is Σ_word c ln c - n ln n.
"""

import torch
from torch import Tensor

from depngram_torch.counts.keys import number_keys, take, total_by

ROUNDS = 5
MOVING = 0.7  # the chance that a value may move in a round; if all did, pairs would swap for ever
VALUE_COST = 0.45  # nats for each value, or a word feature would win by memorising its rare ones


class Level:
    """The examples that reach one level of a tree. An event is a (node, word) pair."""

    def __init__(self, nodes: Tensor, words: Tensor, size: int, base: int) -> None:
        self.nodes, self.size, self.base = nodes, size, base
        keys, events = number_keys(nodes * base + words)
        self.event_nodes = keys // base
        self.event_counts = torch.bincount(events)
        self.counts = torch.bincount(nodes, minlength=size)
        self.types = torch.bincount(self.event_nodes, minlength=size)
        # A word that a node has once adds 1 ln 1 = 0 on either side.
        self.repeated = (take(self.event_counts, events) > 1).nonzero()[:, 0]
        self.repeated_events = take(events, self.repeated)
        counts = torch.arange(int(self.counts.max()) + 1, dtype=torch.float64, device=nodes.device)
        self.x_log_x = torch.xlogy(counts, counts)


class _Shares:
    """Totals that are made of parts, each of which is on side 0 or 1."""

    def __init__(self, parts: Tensor, owners: Tensor, totals: Tensor, x_log_x: Tensor) -> None:
        self.parts, self.owners, self.totals, self.x_log_x = parts, owners, totals, x_log_x
        self.owner_totals = take(totals, owners)

    def loss(self, sides: Tensor) -> Tensor:
        """[totals]: how far the split lowers c ln c."""
        return take(self.x_log_x, self.totals) - self._split(self._on_yes(sides), self.totals)

    def changes(self, sides: Tensor) -> Tensor:
        """[parts]: how much Σ c ln c rises if this part alone changes sides."""
        before = take(self._on_yes(sides), self.owners)
        after = before + self.parts * (1 - 2 * sides)
        return self._split(after, self.owner_totals) - self._split(before, self.owner_totals)

    def _on_yes(self, sides: Tensor) -> Tensor:
        return total_by(self.owners, self.parts * sides, len(self.totals))

    def _split(self, on_yes: Tensor, totals: Tensor) -> Tensor:
        return take(self.x_log_x, on_yes).add_(take(self.x_log_x, totals - on_yes))


def exchange(level: Level, values: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """[nodes]: the gain in log-likelihood, less the cost. [examples]: whether it answers "yes".

    A group is a (node, value) pair, and a cell is a (group, event) pair.
    """
    keys, example_groups = number_keys(torch.add(values, level.nodes, alpha=level.base))
    group_nodes = keys // level.base
    sizes = _Shares(torch.bincount(example_groups), group_nodes, level.counts, level.x_log_x)
    bits = len(keys).bit_length()
    cells, example_cells = number_keys(
        (level.repeated_events << bits) | take(example_groups, level.repeated)
    )
    cell_counts, cell_events = torch.bincount(example_cells), cells >> bits
    # Nor does it matter where a word goes if all of it has one value.
    shared = (cell_counts < take(level.event_counts, cell_events)).nonzero()[:, 0]
    cell_groups = take(cells, shared) & ((1 << bits) - 1)
    events, owners = take(cell_events, shared).unique_consecutive(return_inverse=True)
    totals = take(level.event_counts, events)
    words = _Shares(take(cell_counts, shared), owners, totals, level.x_log_x)

    coins = torch.rand((ROUNDS + 1, len(keys)), generator=generator).to(keys.device)
    sides = (coins[0] < 0.5).long()
    for may_move in coins[1:] < MOVING:
        rises = total_by(cell_groups, words.changes(take(sides, cell_groups)), len(keys))
        sides ^= (rises - sizes.changes(sides) > 1e-6) & may_move

    word_losses = words.loss(take(sides, cell_groups))
    gains = sizes.loss(sides) - total_by(take(level.event_nodes, events), word_losses, level.size)
    node_values = torch.bincount(group_nodes, minlength=level.size)
    # A value that the node never saw answers "no", so "no" is the side with more values.
    flipped = 2 * total_by(group_nodes, sides, level.size) > node_values
    answers = take(sides.bool() ^ take(flipped, group_nodes), example_groups)
    return gains - VALUE_COST * (node_values - 1), answers
