"""Sentences bucketed by length, and work run over the buckets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.runtime.threads import side_by_side
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.vocabulary import EOS

Result = TypeVar("Result")

SHORTEST_SHARE = 0.75  # of a batch's longest sentence, so that one long line pads no short one


NONE = torch.empty(0)


@dataclass(frozen=True)
class Batch:
    """Sentences of about one length. Every tensor has them in its last dimension."""

    length: int  # what they are padded to
    rows: Tensor  # their numbers in the corpus
    lengths: Tensor
    tokens: Tensor = NONE  # [length + 2]: the words at 1..length
    heads: Tensor = NONE  # [length + 2]: of the trees that EM starts from
    # For each depth, the count table's numbers for the chart's factors, and their expected counts.
    contexts: tuple[Tensor, ...] = ()
    events: tuple[Tensor, ...] = ()
    counts: tuple[Tensor, ...] = ()
    likely: tuple[Tensor, ...] = ()  # masks of the next depth's contexts and events that are kept
    # [order, length + 2]: what each order of an N-gram model gives this word, and all words.
    parts: Tensor = NONE
    masses: Tensor = NONE

    def padded(self, corpus: Corpus, fill: int) -> Tensor:
        """[length + 2, batch]: these sentences of `corpus`, with `fill` before and after."""
        words = corpus.padded(self.rows, fill)
        return pad(words, (0, 0, 1, self.length + 1 - len(words)), value=fill)

    def with_tokens(self, corpus: Corpus) -> "Batch":
        return replace(self, tokens=self.padded(corpus, EOS))

    def to(self, device: torch.device) -> "Batch":
        return self._map(lambda tensor: tensor.to(device))

    def halves(self) -> tuple["Batch", "Batch"]:
        middle = len(self.rows) // 2
        return self._map(lambda t: t[..., :middle]), self._map(lambda t: t[..., middle:])

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        changed: dict[str, Any] = {
            name: tuple(map(change, value)) if isinstance(value, tuple) else change(value)
            for name, value in vars(self).items()
            if name != "length" and value is not NONE
        }
        return replace(self, **changed)


def bucket(lengths: Tensor, rows: Tensor, capacity: Callable[[int], int]) -> list[Batch]:
    """Batches of the sentences `rows`, the longest first; `capacity` sizes them by length."""
    negated, order = (-lengths[rows]).sort(stable=True)
    batches, start = [], 0
    while start < len(rows):
        longest = -int(negated[start])
        alike = int(torch.searchsorted(negated, -int(longest * SHORTEST_SHARE), right=True))
        length = _rounded_up(longest)
        end = min(alike, start + capacity(length))
        batches.append(Batch(length, rows[order[start:end]], -negated[start:end]))
        start = end
    return batches


def _rounded_up(length: int) -> int:
    """Past 32 words, nearby lengths share one plan, since large plans are slow to compile."""
    step = 1 << max(0, length.bit_length() - 5)
    return -(-length // step) * step


def map_batches(
    work: Callable[[Batch], Result], batches: Sequence[Batch], device: torch.device
) -> Iterator[Result]:
    """`work` on each batch, in order. A batch that a GPU has no room for is run in halves."""
    for results in side_by_side(partial(_halving, work, device), batches, device):
        yield from results


def _halving(work: Callable[[Batch], Result], device: torch.device, batch: Batch) -> list[Result]:
    # Not a closure: one that calls itself is a cycle, and would keep all that `work` holds alive.
    try:
        return [work(batch.to(device))]
    except torch.cuda.OutOfMemoryError:
        if len(batch.rows) == 1:
            raise
    # Outside the handler, whose traceback would keep the failed batch's tensors alive.
    return [result for half in batch.halves() for result in _halving(work, device, half)]


def stored_on(batch: Batch, device: torch.device) -> Batch:
    """The batch, left on a GPU while half its memory is free, and else on the host."""
    if device.type != "cuda":
        return batch
    free, total = torch.cuda.mem_get_info(device)
    free += torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return batch.to(device if free > total / 2 else torch.device("cpu"))
