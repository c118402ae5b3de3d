"""Trees, derivations and stack features."""

from itertools import combinations, product

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.models.arc_standard.maxent import Templates
from depngram_torch.models.arc_standard.stacks import ATOMS, atom_columns
from depngram_torch.models.arc_standard.treebank import (
    Decisions,
    Scheme,
    derive,
    is_tree,
    rebuild,
)
from depngram_torch.text.projective import lift
from depngram_torch.text.sentence import Sentence


def ancestors(heads, word):
    found = []
    while word and word not in found:
        found.append(word)
        word = heads[word - 1]
    return None if word else {*found[1:], 0}


def is_projective(heads):
    spans = [sorted(arc) for arc in enumerate(heads, 1)]
    crossing = (a < c < b < d or c < a < d < b for (a, b), (c, d) in combinations(spans, 2))
    return heads.count(0) == 1 and not any(crossing)


@pytest.mark.parametrize(("words", "trees"), [*enumerate([1, 2, 7, 30, 143, 728], 1)])
def test_the_oracle_rebuilds_every_projective_tree_and_no_other(words, trees):
    rebuilt = 0
    for heads in filter(is_tree, map(list, product(range(words + 1), repeat=words))):
        labels = [word if head else -1 for word, head in enumerate(heads)]
        derivation = derive(heads, labels)
        assert (derivation is not None) == is_projective(heads)
        if derivation:
            assert rebuild(derivation) == (heads, labels)
            rebuilt += 1
    assert rebuilt == trees


@st.composite
def any_tree(draw):
    order = draw(st.permutations(range(1, draw(st.integers(1, 12)) + 1)))
    heads = {word: draw(st.sampled_from([0, *order[:i]])) for i, word in enumerate(order)}
    return [heads[word] for word in sorted(heads)]


@given(any_tree())
def test_lifting_only_moves_arcs_up_and_ends_projective(heads):
    lifted = lift(heads)
    assert is_projective(lifted)
    assert (lifted == heads) == is_projective(heads)
    if heads.count(0) == 1:
        assert all(head in ancestors(heads, word) for word, head in enumerate(lifted, 1))


def test_the_features_of_a_stack_are_those_of_table_1():
    words = ["so", "the", "old", "dog", "there", "now", "not", "very", "loudly", "barks"]
    heads = [10, 4, 4, 10, 4, 4, 9, 9, 10, 0]
    sentence = Sentence(
        words, words, 1, [w.upper() for w in words], heads, [f"={w}" for w in words]
    )
    vocabulary, scheme = Vocabulary(words), Scheme.of([sentence], labelled=True)
    steps = Decisions.of([sentence], vocabulary, scheme, torch.device("cpu"))
    names = {"w": vocabulary.words, "p": scheme.tags, "l": scheme.labels}
    before_barks = zip(ATOMS, steps.atoms[steps.shifts[-1]].tolist(), strict=True)
    assert {atom: names[atom[-1]][value - 1] for atom, value in before_barks if value} == {
        **{"S1w": "loudly", "S1p": "LOUDLY", "S1lw": "not", "S1lp": "NOT", "S1ll": "=not"},
        **{"S2w": "dog", "S2p": "DOG", "S2lw": "the", "S2lp": "THE", "S2ll": "=the"},
        **{"S2rw": "now", "S2rp": "NOW", "S2rl": "=now", "S3w": "so", "S3p": "SO"},
    }


@pytest.mark.parametrize(("labelled", "atoms", "conjunctions"), [(True, 18, 30), (False, 14, 22)])
def test_there_are_as_many_features_as_in_the_paper(labelled, atoms, conjunctions):
    assert len(atom_columns(labelled)) == atoms
    assert len(Templates(labelled, 9, 9, 9)) == atoms + conjunctions + 1  # and a bias
