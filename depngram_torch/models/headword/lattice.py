"""The lattices of words over lines of kana, and their best paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.keys import take
from depngram_torch.models.headword.lexicon import Edge, Lexicon
from depngram_torch.models.headword.search import search
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.vocabulary import BOS, EOS

BATCH_UNITS = 2000  # characters of kana whose lattices are searched together
MAX_UNITS = 2000  # in one line; the search holds each prefix of each path


@dataclass(frozen=True)
class Paths:
    """The best paths of each line in turn, the best first. The tensors are on the CPU."""

    lines: Tensor  # [paths]: the line that each converts
    scores: Tensor  # [paths]: ln P(words) under the trigram + ln P(kana | words)
    reading_scores: Tensor  # [paths]: the second term alone
    corpus: Corpus
    spellings: list[list[str]]

    @classmethod
    def joined(cls, parts: Sequence["Paths"]) -> "Paths":
        """The paths of several batches, with their lines numbered through."""
        firsts = accumulate((int(part.lines[-1]) + 1 for part in parts), initial=0)
        return cls(
            torch.cat([part.lines + first for part, first in zip(parts, firsts, strict=False)]),
            torch.cat([part.scores for part in parts]),
            torch.cat([part.reading_scores for part in parts]),
            Corpus(
                torch.cat([part.corpus.ids for part in parts]),
                torch.cat([part.corpus.lengths for part in parts]),
            ),
            [words for part in parts for words in part.spellings],
        )


def best_paths(
    lines: Sequence[list[str]], lexicon: Lexicon, trigram: BackoffModel, count: int
) -> Paths:
    """Up to `count` paths for each line, which is given as its units."""
    return Paths.joined([_batch_paths(batch, lexicon, trigram, count) for batch in _batches(lines)])


def _batches(lines: Sequence[list[str]]) -> Iterator[Sequence[list[str]]]:
    start = size = 0
    for end, line in enumerate(lines, 1):
        size += len(line) + 1
        if size >= BATCH_UNITS or end == len(lines):
            yield lines[start:end]
            start, size = end, 0


def _batch_paths(
    lines: Sequence[list[str]], lexicon: Lexicon, trigram: BackoffModel, count: int
) -> Paths:
    edges: list[Edge] = []
    first_nodes, nodes = [], 0
    for line in lines:
        # `<s>` leads from node -1, and `</s>` leads to a node where it repeats at no cost.
        end = len(line)
        found = [Edge(-1, 0, BOS, 0, ""), *lexicon.edges(line), Edge(end, end, EOS, 0, "")]
        edges += found
        first_nodes += [nodes + 1] * len(found)
        nodes += end + 2
    *numbers, weights, spellings = zip(*edges, strict=True)
    starts, ends, words, shifts = torch.tensor([*numbers, first_nodes], device=trigram.device)
    log_probs = torch.tensor(weights, dtype=torch.float64, device=trigram.device)
    rows, scores, steps = search(starts + shifts, ends + shifts, words, log_probs, trigram, count)
    real = take(words, steps) != EOS
    corpus = Corpus(take(words, steps)[real].cpu(), real.sum(1).cpu())
    flat = [spellings[edge] for edge in steps[real].tolist()]
    spans = zip(corpus.starts.tolist(), corpus.lengths.tolist(), strict=True)
    return Paths(
        rows.cpu(),
        scores.cpu(),
        take(log_probs, steps).cumsum(1)[:, -1].cpu(),  # in order, so padding changes no bit
        corpus,
        [flat[start : start + length] for start, length in spans],
    )
