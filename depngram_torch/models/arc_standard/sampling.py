"""Draws sentences by running many parsers forward, side by side."""

import torch
from torch import Tensor

from depngram_torch.models.arc_standard.oracle import END, SHIFT
from depngram_torch.models.arc_standard.parser import Parser
from depngram_torch.models.arc_standard.stacks import EMPTY, Stacks


def draw(
    parser: Parser, count: int, max_length: int, generator: torch.Generator
) -> list[list[int]]:
    """The word ids of those of `count` draws that end within `max_length` words."""
    device = parser.known.device

    def choose(log_probs: Tensor) -> Tensor:
        return torch.multinomial(log_probs.exp().cpu(), 1, generator=generator)[:, 0].to(device)

    pool = Stacks(device)
    active = torch.arange(count, device=device)
    stacks, lengths = torch.full_like(active, EMPTY), torch.zeros_like(active)
    shifted = [torch.full_like(active, -1)]  # for each step, the word that each draw shifted
    while len(active):
        atoms = pool.atoms(stacks)
        moves = choose(parser.transition_log_probs(atoms))
        shifts, arcs = moves == SHIFT, moves > END
        if shifts.any():
            tags = choose(parser.tag_log_probs(atoms[shifts]))
            words = parser.forest.draw(parser.smoothing, atoms[shifts], tags, generator)
            stacks[shifts] = pool.shift(stacks[shifts], words, tags)
            shifted.append(shifted[0].index_copy(0, active[shifts], words))
            lengths[active[shifts]] += 1
        stacks[arcs] = pool.reduce(stacks[arcs], moves[arcs])
        going = (moves != END) & (lengths[active] <= max_length)
        active, stacks = active[going], stacks[going]
    rows = torch.stack(shifted, 1)[lengths <= max_length].tolist()
    return [[word for word in row if word >= 0] for row in rows]
