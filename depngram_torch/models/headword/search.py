"""The exact best paths through word lattices under a trigram, for many lattices at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.keys import ranges, take
from depngram_torch.text.vocabulary import BOS, EOS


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
    lines, regrets, states = _beam(graph, to_end, openings, finished, count)
    return lines, to_end[openings][lines] - regrets, take(graph.edges, states)


def _graph(
    starts: Tensor, ends: Tensor, words: Tensor, log_probs: Tensor, trigram: BackoffModel
) -> _Graph:
    """State e is edge e after a word that makes no difference; the states for pairs follow."""
    first_next = torch.searchsorted(starts, ends)
    degrees = torch.searchsorted(starts, ends, right=True) - first_next
    before, after = ranges(first_next, degrees)  # the pairs of edges that meet
    contexts = trigram.table.find_contexts([take(words, after), take(words, before)])[2]
    known = contexts < len(trigram.table.contexts[2])
    pair_states = (len(words) + known.cumsum(0) - 1).where(known, after)
    edges = torch.cat([torch.arange(len(words), device=words.device), after[known]])
    earlier = torch.cat([torch.full_like(words, -1), take(words, before[known])])
    sources, pairs = ranges(take(degrees.cumsum(0) - degrees, edges), take(degrees, edges))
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
    regrets, bounds = to_end.new_zeros(len(states)), to_end.new_full(states.shape, torch.inf)
    paths = states.new_empty(len(states), 0)
    while not take(finished, states).all():
        parents, arcs = ranges(take(first_arcs, states), take(graph.degrees, states))
        lines, regrets = take(lines, parents), take(regrets, parents) + take(losses, arcs)
        kept = (regrets <= take(bounds, lines)).nonzero().flatten()
        kept = kept[regrets[kept].argsort(stable=True)]
        kept = kept[lines[kept].argsort(stable=True)]
        ranks = torch.arange(len(kept)).to(kept) - torch.searchsorted(lines[kept], lines[kept])
        last = kept[ranks == count - 1]
        bounds[lines[last]] = regrets[last]
        kept = kept[ranks < count]
        lines, regrets, states = lines[kept], regrets[kept], graph.targets[arcs[kept]]
        paths = torch.cat([take(paths, parents[kept]), states[:, None]], 1)
    return lines, regrets, paths
