"""Sentences bucketed by length, and work run over the buckets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import EOS
from depngram_torch.runtime.memory import Trimmer, is_exhaustion
from depngram_torch.runtime.threads import side_by_side, worker_count

Result = TypeVar("Result")
B = TypeVar("B", bound="Batch")

SHORTEST_SHARE = 0.75  # of a batch's length, so that one long line pads no short one
FEW_BATCHES = 8  # too few for the heap to need watching

NONE = torch.empty(0)
_trim_if_grown = Trimmer()


@dataclass(frozen=True)
class Batch:
    """Sentences of about one length. Every tensor has them in its last dimension.

    A model adds its own tensors, or tuples of them, as the fields of a subclass.
    """

    length: int  # what they are padded to
    rows: Tensor  # their numbers in the corpus
    lengths: Tensor
    tokens: Tensor = NONE  # [length + 2]: the words at 1..length
    # By length, the most sentences that a GPU had room for. Batches made together share it.
    size_limits: dict[int, int] = field(default_factory=dict)
    release: Callable[[], None] | None = None  # gives back the pages of a batch that is in a file

    not_by_sentence: ClassVar[tuple[str, ...]] = ()  # a subclass's fields that `part` leaves whole

    def padded(self, corpus: Corpus, fill: int) -> Tensor:
        """[length + 2, batch]: these sentences of `corpus`, with `fill` before and after."""
        words = corpus.padded(self.rows, fill)
        return pad(words, (0, 0, 1, self.length + 1 - len(words)), value=fill)

    def with_tokens(self, corpus: Corpus) -> Self:
        return replace(self, tokens=self.padded(corpus, EOS))

    def extended(self, subclass: type[B], **fields: Any) -> B:
        """This batch as a `subclass`, with those of its `fields`."""
        return subclass(**vars(self) | fields)

    def to(self, device: torch.device) -> Self:
        return self.map(lambda tensor: tensor.to(device))

    def part(self, start: int, end: int) -> Self:
        whole = {name: getattr(self, name) for name in self.not_by_sentence}
        return replace(self.map(lambda tensor: tensor[..., start:end]), **whole)

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        changed: dict[str, Any] = {
            name: tuple(map(change, value)) if isinstance(value, tuple) else change(value)
            for name, value in vars(self).items()
            if isinstance(value, tuple | Tensor) and value is not NONE
        }
        return replace(self, **changed)

    def tensors(self) -> list[Tensor]:
        values = (value if isinstance(value, tuple) else [value] for value in vars(self).values())
        return [tensor for value in values for tensor in value if isinstance(tensor, Tensor)]


def bucket(
    lengths: Tensor, rows: Tensor, capacity: Callable[[int], int], fill: float = 0
) -> list[Batch]:
    """Batches of the sentences `rows`, the longest first; `capacity` sizes them by length.

    A batch takes shorter sentences too until it has the share `fill` of its capacity: padding
    costs less than the fixed cost of one more small batch.
    """
    negated, order = (-lengths[rows]).sort(stable=True)
    size_limits: dict[int, int] = {}
    batches, start = [], 0
    while start < len(rows):
        length = _round_length_up(-int(negated[start]))
        alike = int(torch.searchsorted(negated, -int(length * SHORTEST_SHARE), right=True))
        most = capacity(length)
        end = min(max(alike, start + int(fill * most)), start + most)
        batches.append(
            Batch(length, rows[order[start:end]], -negated[start:end], size_limits=size_limits)
        )
        start = end
    return batches


def _round_length_up(length: int) -> int:
    """Past 32 words, nearby lengths share one plan, since large plans are slow to compile."""
    step = 1 << max(0, length.bit_length() - (3 if length > 128 else 4 if length > 72 else 5))
    return -(-length // step) * step


def map_batches(
    work: Callable[[B], Result], batches: Sequence[B], device: torch.device
) -> Iterator[Result]:
    """`work` on each batch, in order. A batch that a GPU has no room for is run in parts."""
    # On a CPU the worker must do the work; a GPU's parts are made only as they are used.
    run = partial(_run_in_parts, work, device)
    each = side_by_side((lambda b: list(run(b))) if device.type == "cpu" else run, batches, device)
    for batch, results in zip(batches, each, strict=True):
        yield from results
        if batch.release:
            batch.release()
        if len(batches) > FEW_BATCHES:
            _trim_if_grown(worker_count(device))


def _run_in_parts(work: Callable[[B], Result], device: torch.device, batch: B) -> Iterator[Result]:
    """Halves the size until it fits, and remembers it."""
    start, count = 0, len(batch.rows)
    while start < count:
        size = min(count - start, batch.size_limits.get(batch.length, count))
        try:
            result = [
                work((batch if size == count else batch.part(start, start + size)).to(device))
            ]
        except RuntimeError as error:
            if size == 1 or not is_exhaustion(error):
                raise
            batch.size_limits[batch.length] = (size + 1) // 2
            continue
        start += size
        yield result.pop()  # so that this frame does not keep it alive
