"""Sentences laid end to end, so that a chart over mixed lengths has almost no padding.

The sentences are sorted, longest first, and dealt into `lanes`. With two lanes, and 0 for a root:

    lane 0:   0 a a a a a  0 c c c  0 e
    lane 1:   0 b b b b .  0 d d .  . .

A span that runs from one sentence into the next holds junk, which no real span reads. At each
width, the spans that matter start in a prefix of the positions. One lane wastes no position, and
one lane for each sentence wastes no span; the number is chosen for the least work.

A plane of the chart has a row for each width, and holds two triangles that fit into each other.
On the left, spans stand at their start, the narrowest in the first row. On the right, they stand
at their end, the narrowest in the last row. For one sentence of three words:

    00 11 22 33 | 03
    01 12 23 | 02 13
    02 13 | 01 12 23
    03 | 00 11 22 33
"""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.chart.planned.executor import batch_capacity
from depngram_torch.chart.results import known_lengths
from depngram_torch.runtime.threads import worker_count

Sizes = NDArray[np.int64]  # each sentence's words and its root

CPU_TERMS = 400_000  # for each width of one chart; with more, it leaves the cache


class Packing:
    """Where the sentences `rows` of a batch stand in one chart. `sizes` must descend."""

    def __init__(self, rows: Sizes, sizes: Sizes, device: torch.device) -> None:
        self.lanes = lanes = _best_lanes(sizes)
        spans = sizes[::lanes]  # the positions given to each group of sentences side by side
        ends = spans.cumsum()
        roots = ends - spans
        self.size = size = int(spans[0])

        # For each width from 0, the number of positions at which a span must be computed.
        widths = _range(size)
        starts = ends[np.searchsorted(-spans, -widths) - 1] - widths
        self.starts: list[int] = starts.tolist()
        self.offset = offset = int((starts - widths[::-1]).max())  # of the right triangle
        self.columns = columns = offset + self.starts[0]

        # Each Link's arc in the groups' flattened matrices. A Link of width w is in the row of
        # width w - 1, and stands at its head: rightward on the left, leftward on the right.
        group = _range(len(spans)).repeat(spans)
        position = _range(len(group)) - roots[group]
        own = group * size**2 + position * (size + 1)
        row, column = widths[:, None], _range(columns)
        rightward = own.take(column, mode="clip") + (row + 1) * size
        leftward = own.take(column - offset, mode="clip") - (size - row) * size
        arcs = np.where(column < starts[:, None], rightward, leftward).clip(0, own[-1]).ravel()

        from_root = (position * columns + roots[group])[position > 0]  # in the left triangle
        last_row = (size - 1) * columns + offset
        bare_roots = ((last_row + roots[:, None]) * lanes + _range(lanes)).ravel()[: len(rows)]
        slots = np.resize(rows, len(spans) * lanes)  # spare lanes repeat a sentence
        self.slots, self.arcs, self.from_root, self.bare_roots = (
            torch.from_numpy(array).to(device) for array in (slots, arcs, from_root, bare_roots)
        )
        self.rows, self.groups = self.slots[: len(rows)], len(spans)

    def pack(self, scores: Tensor) -> Tensor:
        """From the batch's [_, dependent, head] to a plane of Links, [size * columns, lanes]."""
        groups = scores[:, : self.size, : self.size].index_select(0, self.slots)
        cells = groups.reshape(-1, self.lanes, self.size**2).mT.reshape(-1, self.lanes)
        # With one lane, a vector is several times as fast to index as a column.
        return cells.contiguous().squeeze(1).index_select(0, self.arcs).view(-1, self.lanes)

    def unpack(self, plane: Tensor) -> Tensor:
        """The reverse of `pack`: [sentences, size, size], in the order of `rows`. Junk is 0."""
        cells = plane.new_zeros(self.groups * self.size**2, self.lanes)
        cells.squeeze(1).index_add_(0, self.arcs, plane.squeeze(1))
        groups = cells.view(-1, self.size**2, self.lanes).mT.reshape(-1, self.size, self.size)
        return groups[: len(self.rows)]

    def put(self, found: Tensor, out: Tensor) -> None:
        """Writes [sentences, ...] into these sentences' rows of `out`, padded with zeros."""
        if found.shape != (len(found), *out.shape[1:]):
            found = pad(found, (0, out.shape[2] - found.shape[2], 0, out.shape[1] - found.shape[1]))
        out.index_copy_(0, self.rows, found.contiguous())


def packings(lengths: Tensor, words: int, device: torch.device) -> list[Packing]:
    """A batch, cut into as many charts as suit the device."""
    known = known_lengths(lengths, words)
    if device.type == "cpu":
        return _packings(tuple(known), worker_count(device), device)
    count = -(-len(known) // batch_capacity((max(known) + 2) ** 3 // 2, device))
    return _packings(tuple(known), count, device)


@lru_cache(maxsize=32)
def _packings(lengths: tuple[int, ...], count: int, device: torch.device) -> list[Packing]:
    """`count` charts on a GPU. On a CPU, enough to fit the cache, shared among `count` threads."""
    sizes = np.maximum(np.array(lengths, np.int64), 1) + 1
    rows = np.argsort(-sizes, kind="stable")
    sizes = sizes[rows]
    work = np.cumsum(sizes ** (2 if device.type == "cpu" else 3) / 2)
    if device.type == "cpu":
        fitting = int(work[-1] // CPU_TERMS) + 1
        # Small charts would only wait for the GIL.
        count = 1 if fitting == 1 else fitting + -fitting % count
    cuts = np.searchsorted(work, work[-1] * np.arange(1, count) / count, side="right")
    parts = zip(np.split(rows, cuts), np.split(sizes, cuts), strict=True)
    return [Packing(*part, device) for part in parts if len(part[0])]


def _range(stop: int) -> NDArray[np.int64]:
    return np.arange(stop, dtype=np.int64)  # left to itself, NumPy 1 on Windows picks int32


def _best_lanes(sizes: Sizes) -> int:
    def work(lanes: int) -> float:
        # Every span is computed but those that would overhang the last group; then each cell.
        spans = sizes[::lanes]
        return float(lanes * ((spans**3).sum() - sizes[0] ** 3 / 1.5 + 4 * sizes[0] * spans.sum()))

    if sizes[0] == sizes[-1]:
        return len(sizes)
    return min({-(-len(sizes) // groups) for groups in (1, 2, 4, 8, 16, 32, 64)}, key=work)
