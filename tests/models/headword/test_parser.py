from itertools import combinations
from random import Random

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.models.headword.parser import parse
from tests.models.headword import reference


def parsed(*sentences):
    """For each dict of strengths, from one padded batch: (links, links on arrival)."""
    size = 1 + max((right for strength in sentences for _, right in strength), default=0)
    strengths = torch.zeros(size, size, len(sentences), dtype=torch.float64)
    for row, strength in enumerate(sentences):
        for (left, right), value in strength.items():
            strengths[left, right, row] = value
    found = parse(strengths)
    return [
        tuple(
            set(map(tuple, m[..., row].nonzero().tolist())) for m in (found.links, found.on_arrival)
        )
        for row in range(len(sentences))
    ]


def weak(size):
    return dict.fromkeys(combinations(range(size), 2), 0.01)


def test_figure_3a_the_weakest_link_of_a_cycle_goes():
    [(links, _)] = parsed({(0, 1): 0.5, (0, 2): 0.4, (1, 2): 0.1})
    assert links == {(0, 1), (0, 2)}


def test_figure_3b_the_weaker_of_two_crossing_links_goes():
    strength = weak(4) | {(0, 1): 0.9, (0, 2): 0.3}
    [(replaced, on_arrival), (kept, _)] = parsed(strength | {(1, 3): 0.6}, strength | {(1, 3): 0.2})
    assert (0, 2) in on_arrival
    assert replaced == {(0, 1), (1, 3), (2, 3)}
    assert kept == {(0, 1), (0, 2), (2, 3)}


def test_a_link_beats_several_weaker_ones_and_the_stranded_word_joins_the_one_before():
    strength = weak(5) | {(0, 3): 0.4, (1, 3): 0.4, (2, 3): 0.4, (2, 4): 0.5}
    [(links, on_arrival)] = parsed(strength)
    assert {(0, 3), (1, 3)} <= on_arrival
    assert (2, 4) in links and not {(0, 3), (1, 3)} & links
    assert reference.is_planar_tree(5, links)


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    st.lists(st.integers(1, 11), min_size=1, max_size=6), st.integers(), st.sampled_from([3, 999])
)
def test_links_are_acyclic_and_planar_and_equal_a_plain_search(sizes, seed, levels):
    random = Random(seed)
    sentences = [{pair: random.randint(1, levels) / levels for pair in weak(n)} for n in sizes]
    for size, strength, found in zip(sizes, sentences, parsed(*sentences), strict=True):
        assert reference.is_planar_tree(size, found[0])
        assert found == reference.parse(size, strength)
