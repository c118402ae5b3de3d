"""The random forest for P(word | tag, stack) (Kim, Pate & Johnson, Section 4.3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.corpus.vocabulary import EOS, UNK
from depngram_torch.counts.keys import distinct, find, number_keys
from depngram_torch.models.arc_standard.decision_tree import LEAF, MAX_DEPTH, VALUES, DecisionTree
from depngram_torch.models.arc_standard.treebank import Decisions
from depngram_torch.runtime.indexing import take, total_by

SCORE_BINS = 12  # of Chen's score, count / distinct words, in steps of √2
BUCKETS = 2 * MAX_DEPTH * SCORE_BINS  # by level, then leaf or not, then score
COMMON = 63  # ids are by frequency, so a mask of this many bits answers most questions
WALKS = 1 << 16  # (example, tree) pairs at a time, to stay in the cache
PRIOR_COUNT = 2.0  # pseudo-counts that hold a little-used bucket near its first weight


@dataclass(frozen=True)
class Ancestors:
    """The nodes that many climbs, each from a leaf to its root, reach after as many steps."""

    climbs: Tensor  # those that have not yet passed their root
    buckets: Tensor  # of the node that each has reached
    frequencies: Tensor  # c(node, word) / c(node)


def _rows(mask: Tensor, *columns: Tensor) -> list[Tensor]:
    rows = mask.nonzero()[:, 0]
    return [column.index_select(0, rows) for column in columns]


class RandomForest:
    """The trees' tensors end to end, with nodes numbered across trees.

    p(word | node) = λ c(node, word) / c(node) + (1 - λ) p(word | parent), where λ is that of the
    node's bucket. Above a tag's root is the uniform distribution.
    """

    def __init__(self, trees: Sequence[DecisionTree], tags: int, words: int) -> None:
        """`words` is the size of the vocabulary, whose `<s>` and `</s>` are never predicted."""
        self.trees = list(trees)
        self._outcomes = words - 2
        self.uniform = 1 / self._outcomes
        self._tags = tags
        sizes = trees[0].members.new_tensor([len(tree.questions) for tree in trees])
        self._roots = sizes.cumsum(0) - sizes
        self._index_questions()
        self._index_counts()

    def _index_questions(self) -> None:
        numbered = list(zip(self.trees, self._roots.tolist(), strict=True))
        self._questions = torch.cat([tree.questions for tree in self.trees]).long()
        ranks = [first + 2 * ((t.questions != LEAF).cumsum(0) - 1) for t, first in numbered]
        self._children = torch.cat(ranks) + self._tags
        members = torch.cat([tree.members + first * VALUES for tree, first in numbered])
        common = members % VALUES < COMMON
        nodes, values = members[common] // VALUES, members[common] % VALUES
        self._masks = total_by(nodes, 1 << values, len(self._questions))
        self._rare_members = members[~common]

    def _index_counts(self) -> None:
        """A node's examples are a range of places, so c(node, word) is a range of sorted keys.

        That stores each example once a tree, and not once for each level.
        """
        self._words = words = torch.cat([tree.words for tree in self.trees])
        self._places = len(words)
        places = torch.arange(len(words), device=words.device)
        self._occurrences = distinct(words.long() * self._places + places)
        starts = [t.starts.long() + index * len(t.words) for index, t in enumerate(self.trees)]
        self._starts = torch.cat(starts)
        self._counts = torch.cat([tree.counts for tree in self.trees])

        inner = (self._questions != LEAF).nonzero()[:, 0]
        no, yes = self._children[inner], self._children[inner] + 1
        self._parents = torch.full_like(self._children, -1)
        self._parents[no] = self._parents[yes] = inner
        self._edges = self._starts.clone()  # the end of its parent's range that a node lacks
        self._edges[no] = self._starts[inner] + self._counts[inner]
        self._edges[yes] = self._starts[inner]

        levels = torch.zeros_like(self._parents)
        nodes = (self._parents < 0).nonzero()[:, 0]
        for level in range(1, MAX_DEPTH):
            nodes = self._children[nodes[self._questions[nodes] != LEAF]]
            nodes = torch.cat([nodes, nodes + 1])
            levels[nodes] = level
        scores = self._counts.double() / torch.cat([tree.types for tree in self.trees])
        bins = (2 * scores.log2() - 1e-9).ceil().long().clamp_(0, SCORE_BINS - 1)
        self._buckets = ((2 * levels + (self._questions == LEAF)) * SCORE_BINS + bins).int()

    def leaves(self, atoms: Tensor, tags: Tensor) -> Tensor:
        """[trees, examples]."""
        nodes = (self._roots[:, None] + tags).flatten()
        leaves = torch.empty_like(nodes)
        walks = torch.arange(len(nodes), device=nodes.device)
        rows = (walks[: len(tags)] * atoms.shape[1]).repeat(len(self.trees))
        atoms = atoms.flatten()
        while len(nodes):
            leaves.scatter_(0, walks, nodes)
            questions = self._questions.index_select(0, nodes)
            walks, nodes, rows, questions = _rows(questions != LEAF, walks, nodes, rows, questions)
            values = atoms.index_select(0, questions.add_(rows))
            answers = (self._masks.index_select(0, nodes) >> values.clamp(max=COMMON)) & 1
            rare = (values >= COMMON).nonzero()[:, 0]
            keys = nodes.index_select(0, rare) * VALUES + values.index_select(0, rare)
            found = find(self._rare_members, keys) < len(self._rare_members)
            nodes = self._children.index_select(0, nodes) + answers.scatter_(0, rare, found.long())
        return leaves.view(len(self.trees), -1)

    def climb(self, nodes: Tensor, words: Tensor) -> list[Ancestors]:
        """The way up from each node, for one word each."""
        keys = words * self._places
        climbs = torch.arange(len(nodes), device=nodes.device)
        first = keys + take(self._starts, nodes)
        low = torch.searchsorted(self._occurrences, first)
        high = torch.searchsorted(self._occurrences, first + take(self._counts, nodes))
        path = []
        while len(nodes):
            frequencies = (high - low).double() / self._counts.index_select(0, nodes)
            path.append(Ancestors(climbs, self._buckets.index_select(0, nodes), frequencies))
            edges = self._edges.index_select(0, nodes)
            found = torch.searchsorted(self._occurrences, edges.add_(keys))
            low, high = torch.minimum(low, found), torch.maximum(high, found)
            nodes = self._parents.index_select(0, nodes)
            nodes, keys, climbs, low, high = _rows(nodes >= 0, nodes, keys, climbs, low, high)
        return path

    def probs(self, weights: Tensor, atoms: Tensor, tags: Tensor, words: Tensor) -> Tensor:
        """Eq. 3, [examples]: the mean over the trees."""
        size = len(self._parents)
        parts = []
        chunks = (column.split(WALKS // len(self.trees) + 1) for column in (atoms, tags, words))
        for some_atoms, some_tags, some_words in zip(*chunks, strict=True):
            # The hypotheses of a beam often share a leaf, and then share the climb from it.
            keys = some_words * size + self.leaves(some_atoms, some_tags)
            pairs, places = number_keys(keys.T.flatten())
            probs = interpolate(self.climb(pairs % size, pairs // size), weights, self.uniform)
            parts.append(take(probs, places).view(len(some_words), -1).mean(1))
        return torch.cat(parts)

    def root_probs(self, weights: Tensor, words: Tensor) -> Tensor:
        """[words, tags]: p(word | the tag's root), from the first tree."""
        roots = torch.arange(self._tags, device=words.device).repeat(len(words))
        path = self.climb(roots, words.repeat_interleave(self._tags))
        return interpolate(path, weights, self.uniform).view(len(words), -1)

    def draw(
        self, weights: Tensor, atoms: Tensor, tags: Tensor, generator: torch.Generator
    ) -> Tensor:
        """[examples]: choose a tree, a node on the way up from its leaf, and one of its words."""

        def lots() -> Tensor:
            return torch.rand(len(tags), dtype=torch.float64, generator=generator).to(tags.device)

        trees = (lots() * len(self.trees)).long()
        nodes = self.leaves(atoms, tags).gather(0, trees[None])[0]
        climbing = torch.ones_like(nodes, dtype=torch.bool)
        while (
            climbing := climbing & (nodes >= 0) & (lots() >= weights[self._buckets[nodes]])
        ).any():
            nodes = torch.where(climbing, self._parents[nodes], nodes)
        places = self._starts[nodes] + (lots() * self._counts[nodes]).long()
        uniform = (lots() * self._outcomes).long()
        uniform = torch.where(uniform == UNK, UNK, uniform + EOS)
        return torch.where(nodes >= 0, self._words[places], uniform)


def interpolate(path: Sequence[Ancestors], weights: Tensor, uniform: float) -> Tensor:
    """[climbs]: p(word | the node that it started from)."""
    probs = torch.full_like(path[0].frequencies, uniform)
    for step in reversed(path):
        above = probs.index_select(0, step.climbs)
        weight = weights.index_select(0, step.buckets)
        probs.scatter_(0, step.climbs, above + weight * (step.frequencies - above))
    return probs


def first_weights(device: torch.device) -> Tensor:
    """[BUCKETS]: where EM starts, and all there is without held-out data."""
    bins = torch.arange(BUCKETS, dtype=torch.float64, device=device) % SCORE_BINS
    weights = (0.02 + 0.03 * bins).clamp_(max=0.25)  # trust a node whose words repeat
    weights[: 2 * SCORE_BINS] = 0.9  # above a root there is only the uniform distribution
    return weights


class HeldOut:
    """Held-out words, walked through the forest once, on which EM fits the buckets' λs."""

    def __init__(self, forest: RandomForest, decisions: Decisions) -> None:
        self._trees = len(forest.trees)
        self._uniform = forest.uniform
        leaves = forest.leaves(decisions.atoms[decisions.shifts], decisions.tags).flatten()
        self._path = forest.climb(leaves, decisions.words.repeat(self._trees))

    def probs(self, weights: Tensor) -> Tensor:
        """[words]."""
        return interpolate(self._path, weights, self._uniform).view(self._trees, -1).mean(0)

    def improve(self, weights: Tensor) -> Tensor:
        """One EM step on the whole forest: which tree, and which of its nodes, gave each word?

        Weights fitted to each tree alone would smooth away what averaging already smooths.
        """
        by_tree = interpolate(self._path, weights, self._uniform).view(self._trees, -1)
        reach = (1 / by_tree.sum(0)).repeat(self._trees)  # Π (1 - λ) so far, over the total
        unexplained = by_tree.flatten() * reach  # posterior of this node or one above it
        used = PRIOR_COUNT * first_weights(weights.device)
        reached = torch.full_like(weights, PRIOR_COUNT)
        for step in self._path:
            weight, left = take(weights, step.buckets), take(unexplained, step.climbs)
            here = take(reach, step.climbs)
            posterior = here * weight * step.frequencies
            used.index_add_(0, step.buckets, posterior)
            reached.index_add_(0, step.buckets, left)
            unexplained.index_copy_(0, step.climbs, left - posterior)
            reach.index_copy_(0, step.climbs, here * (1 - weight))
        return used / reached
