"""Batches of tokens, sized by their charts."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from depngram_torch.chart.executor import batch_capacity
from depngram_torch.text.batches import Batch, bucket
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.vocabulary import EOS


class Sized(Protocol):
    def term_estimate(self) -> int: ...


def capacity_for(grammar: Callable[[int], Sized], device: torch.device) -> Callable[[int], int]:
    return lambda length: batch_capacity(grammar(length).term_estimate(), device)


def batches_of(
    corpus: Corpus, rows: Tensor, grammar: Callable[[int], Sized], device: torch.device
) -> list[Batch]:
    batches = bucket(corpus.lengths, rows, capacity_for(grammar, device))
    return [with_tokens(batch, corpus) for batch in batches]


def with_tokens(batch: Batch, corpus: Corpus) -> Batch:
    """`tokens` is [length + 2, batch], with `</s>` before and after the words."""
    words = corpus.padded(batch.rows, EOS)
    tokens = words.new_full((batch.length + 2, len(batch.rows)), EOS)
    tokens[1 : len(words) + 1] = words
    return batch.having({"tokens": tokens})
