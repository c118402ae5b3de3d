"""Indented trees, lists of links, and probabilities in print."""

import math
from decimal import Decimal

import pytest

from depngram_torch.diagrams.text import format_linkage, format_tree, scientific
from depngram_torch.text.sentence import Linkage, Tree


def test_each_word_stands_under_its_head():
    words, heads = ["the", "dog", "barks", "%s"], [2, 3, 0, 3]
    probs = [0.5, 0.25, 0.125, 1e-5], [1, 0.75, 0.9, 0.5]
    assert format_tree(Tree(words, heads, math.log(0.001), math.log(0.004), *probs)) == (
        "# the dog barks %s\n"
        "# P(S, tree) = 1.00e-03  P(S) = 4.00e-03  P(tree | S) = 0.250  confidence = 0.787\n"
        "3. barks  p=0.125  posterior=0.900\n"
        "    2. dog  p=0.25  posterior=0.750\n"
        "        1. the  p=0.5  posterior=1.000\n"
        "    4. %s  p=1e-05  posterior=0.500\n\n"
    )


def test_a_chain_may_be_deeper_than_the_call_stack():
    text = format_tree(Tree(["a"] * 1500, list(range(1500)), -9000.0, -8000.0))
    assert text.endswith("    " * 1499 + "1500. a\n\n")


def test_links_are_listed_from_the_left():
    linkage = Linkage(["a", "b", "c"], [(2, 3), (1, 3)], [0.5, 0.25])
    assert format_linkage(linkage) == "# a b c\n1. a -- 3. c  p=0.25\n2. b -- 3. c  p=0.5\n\n"


@pytest.mark.parametrize("log_prob", [-30.0, -745.2, -2302.586, -9000.0])
def test_tiny_probabilities_do_not_underflow(log_prob):
    assert scientific(log_prob) == f"{Decimal(log_prob).exp():.2e}"
