"""`model.min_pair_count`, against expected counts from enumeration."""

import random
from collections import Counter

import pytest
import torch

from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.em import pruning
from depngram_torch.training.api import fit
from tests import enumeration

chance = random.Random(0)
TEXT = [chance.choices("abcdefghijkl", k=chance.randint(1, 5)) for _ in range(40)]


def stored_pairs(table):
    """(side or valence, head, word) of each event at the head's depth."""
    contexts = table.contexts[2][table.event_contexts(2)]
    columns = table.contexts[1][contexts // table.base], contexts % table.base
    return set(map(tuple, torch.stack([*columns, table.event_outcomes(2)]).T.tolist()))


def uniform_trees(ids):
    trees, tokens = enumeration.trees(len(ids)), [EOS, *ids]
    for heads in trees:
        for side, (head,), word in enumeration.factors(heads, 2, stops=False, valence=True):
            yield (side, tokens[head], tokens[word]), 1 / len(trees)


def even_stops(ids):
    tokens = [BOS, *ids, EOS]
    for decisions in enumeration.right_edge_derivations(len(ids)):
        weight = 0.5 ** sum(head > 0 for head, _, _ in decisions)
        for head, word, stopped in decisions:
            if not stopped:
                yield (int(word - head > 1), tokens[head], tokens[word]), weight


@pytest.mark.parametrize(
    ("kind", "start"), [("depngram_kn", uniform_trees), ("hybrid", even_stops)]
)
@pytest.mark.parametrize("words_a_pass", [50, 10**6])
def test_the_pairs_kept_are_those_expected_often_enough(kind, start, words_a_pass, monkeypatch):
    monkeypatch.setattr(pruning, "WORDS_A_PASS", words_a_pass)
    model = fit(TEXT, kind, iterations=0, min_pair_count=0.4, data={"holdout": 0}).model
    counts = Counter()
    for words in TEXT:
        for pair, weight in start([model.vocabulary.id(word) for word in words]):
            counts[pair] += weight
    surely, perhaps = ({pair for pair, n in counts.items() if n > least} for least in (0.41, 0.39))
    assert surely <= stored_pairs(model.parameters.table) <= perhaps
    assert 0.1 < len(surely) / len(counts) < 0.9


@pytest.mark.parametrize("kind", ["depngram_kn", "hybrid"])
def test_pruned_pairs_count_at_the_depth_below(kind):
    model = fit(
        ["a b"] * 9 + ["c"], kind, iterations=1, min_pair_count=99, data={"holdout": 0}
    ).model
    assert not stored_pairs(model.parameters.table)
    probs = model.dependents("a", "right")
    assert float(probs.sum()) == pytest.approx(1)
    # Had nothing been counted, all words would be alike.
    assert probs[model.vocabulary.id("b")] > 1.1 * probs[model.vocabulary.id("c")]
