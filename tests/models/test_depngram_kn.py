"""What `depngram_kn` adds: its starts, its pruning and its folds."""

import math

import pytest
import torch

from depngram_torch import UserError
from depngram_torch.corpus.dataset import DataSettings, build_dataset
from depngram_torch.em.starts import CHAIN_BONUS
from depngram_torch.models.depngram_kn import DepngramKnLearner, DepngramKnSettings
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.sentence import Sentence, Tree
from depngram_torch.training.api import fit
from tests import enumeration
from tests.models.dependency_tools import TINY, log_sum, trained, tree_log_probs

PLAIN = {"iterations": 1, "data": {"holdout": 0}}


def treebank(heads):
    words = ["the", "old", "dog", "barks"]
    return [Sentence(words, words, line, heads=heads) for line in range(1, 13)]


@pytest.mark.parametrize("heads", [[3, 3, 4, 0], [0, 1, 1, 3], [2, 0, 4, 2]])
def test_given_trees_are_learnt(heads):
    model = fit(treebank(heads), "depngram_kn", init="trees", **PLAIN).model
    (tree,) = model.parse(["the old dog barks"])
    assert tree.heads == heads


CROSSING = [3, 4, 4, 0]
TREE_WEIGHTS = {
    "uniform": lambda arcs: 1,
    "harmonic": lambda arcs: math.prod(1 / abs(word - head) for word, head in arcs if head),
    "chain": lambda arcs: math.exp(CHAIN_BONUS * sum(0 < head == word - 1 for word, head in arcs)),
    # No projective tree has all four links, so the start is those that have three.
    "trees": lambda arcs: sum(head == CROSSING[word - 1] for word, head in arcs) == 3,
}


@pytest.mark.parametrize("init", TREE_WEIGHTS)
def test_each_start_has_the_posteriors_of_its_definition(init):
    data = build_dataset(treebank(CROSSING), None, None, DataSettings(holdout=0), None)
    stage = DepngramKnLearner(DepngramKnSettings(init=init), data, Runtime()).stage([], 1)
    batch = stage.folds[0][0]
    factors, found = stage.factors_of(batch), stage.first_posteriors(0, batch)
    ours, expected = torch.zeros(2, 5, 5)
    ours.index_put_((factors.dependent, factors.head), found.words[:, 0], accumulate=True)
    for heads in enumeration.trees(4):
        expected[[1, 2, 3, 4], list(heads)] += TREE_WEIGHTS[init](list(enumerate(heads, 1)))
    torch.testing.assert_close(ours, expected / expected[1].sum(), atol=1e-4, rtol=0)


def test_a_supervised_model_keeps_the_counts_of_its_trees():
    def trained_for(iterations):
        text = treebank([3, 3, 4, 0])[:6] + treebank([0, 1, 1, 3])[:3]
        keys = {"order": 3, "supervised": True, **PLAIN, "iterations": iterations}
        return fit(text, "depngram_kn", **keys).model

    once, later = trained_for([1, 1]), trained_for([3, 3])
    torch.testing.assert_close(once.tensors(), later.tensors(), rtol=0, atol=0)
    # A trigram for each word but the root in each of the two trees, and no other.
    assert len(once.parameters.table.events[3]) == 6


def test_starting_from_trees_needs_trees():
    with pytest.raises(UserError, match="init=trees needs heads"):
        fit(TINY, "depngram_kn", init="trees", **PLAIN)


@pytest.mark.parametrize(("direction", "heads"), [("both", [0, 1, 2, 3]), ("left", [2, 3, 4, 0])])
def test_the_chain_start_gives_the_chain(direction, heads):
    model = fit(["a b c d"] * 12, "depngram_kn", init="chain", direction=direction, **PLAIN).model
    assert model.parse(["a b c d"])[0].heads == heads


def test_a_higher_threshold_stores_fewer_chains():
    sizes = [
        len(trained("depngram_kn", order=3, prune=p).parameters.table.events[3])
        for p in (0, 0.1, 1)
    ]
    assert sizes[0] > sizes[1] > sizes[2]


def test_no_sentence_is_scored_with_its_own_counts():
    # No word comes twice, so each fold meets only words that the others give the floor's share.
    text = [f"a{n} b{n}" for n in range(20)]
    run = fit(text, "depngram_kn", iterations=3, data={"holdout": 0})
    fitted = math.exp(-run.model.log_probs(text).sum() / 40)
    assert min(run.metrics["train_perplexity"]) > len(run.model.vocabulary) > fitted


@pytest.mark.parametrize("order", [2, 3])
def test_training_counts_no_long_link_but_a_given_one_and_scoring_has_them_all(order):
    keys = {"order": order, "longest_link": 2, "min_pair_count": 0, "dtype": "float64", **PLAIN}
    given = Tree(["v", "w", "x", "y", "z"], [5, 5, 5, 5, 0], 0, 0)
    model = fit(["a b c d e"] * 8, "depngram_kn", treebank=[given] * 4, **keys).model
    table, words = model.parameters.table, model.vocabulary.words
    heads = (table.contexts[2] % table.base)[table.event_contexts(2)]
    pairs = {words[h] + words[d] for h, d in zip(heads, table.event_outcomes(2), strict=True)}
    assert {"ac", "ca", "zv"} <= pairs
    assert not {"ad", "da", "ae"} & pairs
    every_tree = log_sum(tree_log_probs(model, "a b c d e").values())
    assert model.log_probs(["a b c d e"]).item() == pytest.approx(every_tree)
