"""Sentences of word ids, in one flat tensor."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Corpus:
    ids: Tensor  # [words], on the CPU
    lengths: Tensor  # [sentences]

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def words(self) -> int:
        return len(self.ids)

    @cached_property
    def starts(self) -> Tensor:
        return self.lengths.cumsum(0) - self.lengths

    def select(self, rows: Tensor) -> "Corpus":
        """The sentences numbered `rows`, in that order."""
        lengths = self.lengths[rows]
        shifts = self.starts[rows] - (lengths.cumsum(0) - lengths)
        places = shifts.repeat_interleave(lengths) + torch.arange(int(lengths.sum()))
        return Corpus(self.ids[places], lengths)

    def padded(self, rows: Tensor, fill: int) -> Tensor:
        """[longest, len(rows)]: one sentence a column, since charts put the batch last."""
        lengths = self.lengths[rows]
        positions = torch.arange(int(lengths.max()))[:, None]
        places = (self.starts[rows] + positions).clamp_(max=self.words - 1)
        return self.ids[places].masked_fill_(positions >= lengths, fill)
