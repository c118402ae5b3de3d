"""The forest's tensors against trees walked one example at a time."""

from itertools import pairwise

import pytest
import torch
from torch.testing import assert_close

from depngram_torch.models.arc_standard.decision_tree import LEAF, VALUES, Examples, grow
from depngram_torch.models.arc_standard.forest import BUCKETS, HeldOut, RandomForest, first_weights
from depngram_torch.models.arc_standard.treebank import Decisions

WORDS, TAGS = 30, 2


def noisy(count, seed):
    """The word follows from features 0 and 1 four times in five. Values pass the bit masks."""
    generator = torch.Generator().manual_seed(seed)
    atoms = torch.randint(50, 80, (count, 3), generator=generator)
    tags = torch.randint(TAGS, (count,), generator=generator)
    words = 3 + atoms[:, 0] % 4 + 4 * (atoms[:, 1] % 2) + 8 * tags
    noise = torch.randint(3, WORDS, (count,), generator=generator)
    words = torch.where(torch.rand(count, generator=generator) < 0.2, noise, words)
    return Decisions(atoms, tags * 0, tags, words, 0)


TRAIN, DEV = noisy(1500, 0), noisy(300, 1)


@pytest.fixture(scope="module")
def forest():
    examples = Examples(TRAIN.atoms, TRAIN.tags, TRAIN.words, torch.arange(3), 80)
    trees = [grow(examples, TAGS, torch.Generator().manual_seed(seed)) for seed in range(2)]
    return RandomForest(trees, TAGS, WORDS)


def paths(tree, steps):
    questions, members = tree.questions.tolist(), set(tree.members.tolist())
    inner = [node for node, question in enumerate(questions) if question != LEAF]
    for atoms, node in zip(steps.atoms.tolist(), steps.tags.tolist(), strict=True):
        path = [node]
        while questions[node] != LEAF:
            yes = node * VALUES + atoms[questions[node]] in members
            path.append(node := TAGS + 2 * inner.index(node) + yes)
        yield path


def test_probabilities_equal_a_recount_along_each_path(forest):
    expected = torch.zeros(len(DEV.words), dtype=torch.float64)
    for tree in forest.trees:
        seen = [[] for _ in tree.questions]
        for path, word in zip(paths(tree, TRAIN), TRAIN.words.tolist(), strict=True):
            for node in path:
                seen[node].append(word)
        assert tree.types.tolist() == [len(set(words)) for words in seen]
        for row, (path, word) in enumerate(zip(paths(tree, DEV), DEV.words.tolist(), strict=True)):
            prob = 1 / (WORDS - 2)
            for node in path:
                prob = 0.3 * seen[node].count(word) / len(seen[node]) + 0.7 * prob
            expected[row] += prob / len(forest.trees)
    weights = torch.full((BUCKETS,), 0.3, dtype=torch.float64)
    assert_close(forest.probs(weights, DEV.atoms, DEV.tags, DEV.words), expected)


def test_em_raises_the_held_out_likelihood_to_near_the_source(forest):
    held_out, weights = HeldOut(forest, DEV), first_weights(torch.device("cpu"))
    curve = []
    for _ in range(8):
        curve.append(float(held_out.probs(weights).log().mean().neg().exp()))
        weights = held_out.improve(weights)
    assert all(after < before for before, after in pairwise(curve))
    assert curve[-1] < 4  # the source has 3.05, and the tag alone gives 13.6


def test_draws_follow_the_probabilities(forest):
    weights = first_weights(torch.device("cpu"))
    atoms, tags = DEV.atoms[:1].repeat(40_000, 1), DEV.tags[:1].repeat(40_000)
    drawn = forest.draw(weights, atoms, tags, torch.Generator().manual_seed(0))
    expected = forest.probs(weights, atoms[:WORDS], tags[:WORDS], torch.arange(WORDS))
    expected[1:3] = 0  # <s> and </s>
    errors = torch.bincount(drawn, minlength=WORDS) - 40_000 * expected
    assert (errors.abs() <= 4 * (40_000 * expected).sqrt()).all()
