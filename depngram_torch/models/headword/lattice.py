"""The word lattices of lines of kana, and their exact N best paths under the trigram.

These are the N-best lists of Gao & Suzuki's Section 4. Many lattices are searched at once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from depngram_torch.corpus.arrays import Corpus
from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.keys import expand_ranges
from depngram_torch.models.headword.lexicon import Edge, KanaLexicon
from depngram_torch.runtime.indexing import take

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
    lines: Sequence[list[str]], lexicon: KanaLexicon, trigram: BackoffModel, count: int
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
    lines: Sequence[list[str]], lexicon: KanaLexicon, trigram: BackoffModel, count: int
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
        take(log_probs, steps).cpu().cumsum(1)[:, -1],  # in order, so padding changes no bit
        corpus,
        [flat[start : start + length] for start, length in spans],
    )


@dataclass(frozen=True)
class _Graph:
    """A state is an edge, with the word before it where the trigram knows those two."""

    edges: Tensor  # [states]
    degrees: Tensor  # [states]: how many arcs leave it; the arcs are sorted by their source
    sources: Tensor  # [arcs]
    targets: Tensor  # [arcs]
    scores: Tensor  # [arcs]


def search(
    starts: Tensor,
    ends: Tensor,
    words: Tensor,
    log_probs: Tensor,
    trigram: BackoffModel,
    count: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each path's lattice, its score, and its edges [paths, steps] padded with the last.

    The arguments are [edges], sorted by start, with the nodes numbered through all the lattices.
    Each lattice opens with an edge for `<s>` and closes with one for `</s>` that ends at its start.
    """
    graph = _graph(starts, ends, words, log_probs, trigram)
    openings = (words == BOS).nonzero().flatten()
    positions = ends - take(starts, openings)[(words == BOS).cumsum(0) - 1]
    finished = take(words, graph.edges) == EOS
    to_end = _best_completions(graph, take(positions, graph.edges), finished)
    lines, deficits, states = _beam(graph, to_end, openings, finished, count)
    return lines, to_end[openings][lines] - deficits, take(graph.edges, states)


def _graph(
    starts: Tensor, ends: Tensor, words: Tensor, log_probs: Tensor, trigram: BackoffModel
) -> _Graph:
    """State e is edge e after a word that makes no difference; the states for pairs follow."""
    first_next = torch.searchsorted(starts, ends)
    degrees = torch.searchsorted(starts, ends, right=True) - first_next
    before, after = expand_ranges(first_next, degrees)  # the pairs of edges that meet
    contexts = trigram.table.find_contexts([take(words, after), take(words, before)])[2]
    known = contexts < len(trigram.table.contexts[2])
    pair_states = (len(words) + known.cumsum(0) - 1).where(known, after)
    edges = torch.cat([torch.arange(len(words), device=words.device), after[known]])
    earlier = torch.cat([torch.full_like(words, -1), take(words, before[known])])
    sources, pairs = expand_ranges(take(degrees.cumsum(0) - degrees, edges), take(degrees, edges))
    last, following = take(words, take(before, pairs)), take(after, pairs)
    scores = trigram.log_probs([last, take(earlier, sources)], take(words, following)).double()
    scores = (scores + take(log_probs, following)).masked_fill_(last == EOS, 0)
    return _Graph(edges, take(degrees, edges), sources, take(pair_states, pairs), scores)


def _best_completions(graph: _Graph, positions: Tensor, finished: Tensor) -> Tensor:
    """[states]: the best score from there to the end, by Viterbi from right to left."""
    best = graph.scores.new_full(finished.shape, -torch.inf).masked_fill_(finished, 0)
    positions, order = take(positions, graph.sources).sort(stable=True)
    for arcs in reversed(order.split(torch.bincount(positions).tolist())):
        totals = take(graph.scores, arcs) + take(best, take(graph.targets, arcs))
        best.scatter_reduce_(0, take(graph.sources, arcs), totals, "amax")
    return best


def _beam(
    graph: _Graph, to_end: Tensor, states: Tensor, finished: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Each path's line, how far it falls short of that line's best, and its states.

    A beam of `count` loses nothing when prefixes are ranked by their best completion: a prefix is
    dropped only if `count` others each lead to a path that is at least as good.
    """
    losses = take(to_end, graph.sources) - (graph.scores + take(to_end, graph.targets))
    first_arcs = graph.degrees.cumsum(0) - graph.degrees
    lines = torch.arange(len(states), device=states.device)
    deficits, bounds = to_end.new_zeros(len(states)), to_end.new_full(states.shape, torch.inf)
    paths = states.new_empty(len(states), 0)
    while not take(finished, states).all():
        parents, arcs = expand_ranges(take(first_arcs, states), take(graph.degrees, states))
        lines, deficits = take(lines, parents), take(deficits, parents) + take(losses, arcs)
        kept = (deficits <= take(bounds, lines)).nonzero().flatten()
        kept = kept[deficits[kept].argsort(stable=True)]
        kept = kept[lines[kept].argsort(stable=True)]
        ranks = torch.arange(len(kept)).to(kept) - torch.searchsorted(lines[kept], lines[kept])
        last = kept[ranks == count - 1]
        bounds[lines[last]] = deficits[last]
        kept = kept[ranks < count]
        lines, deficits, states = lines[kept], deficits[kept], graph.targets[arcs[kept]]
        paths = torch.cat([take(paths, parents[kept]), states[:, None]], 1)
    return lines, deficits, paths
