"""The page's markup: what it says, where its arcs run, and that text stays text."""

import re
from html.parser import HTMLParser
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.diagrams.html import arc_levels, linkage_figure, tree_figure
from depngram_torch.text.sentence import Linkage, Tree


class Markup(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def arcs(figure):
    """Each arc's kind, the words at its ends, and its shade."""
    found = re.findall(r'class="arc (\w+)" style="grid-column:(\d+)/(\d+);.*?--p:([\d.]+)', figure)
    return [(kind, int(start) // 2, int(end) // 2, float(p)) for kind, start, end, p in found]


def test_arcs_join_head_and_dependent_and_are_shaded_by_posterior():
    tree = Tree(["a", "b", "c"], [2, 0, 2], -3, -2, [0.125, 0.5, 2e-5], [0.25, 1, 0.75])
    figure = tree_figure(tree, 4)
    assert arcs(figure) == [("backward", 1, 2, 0.25), ("root", 2, 2, 1), ("forward", 2, 3, 0.75)]
    assert {"line 4", "0.125", "2e-5", "root 1.00", "4.98e-02"} <= set(Markup(figure).texts)


def test_links_have_no_direction():
    figure = linkage_figure(Linkage(["a", "b", "c"], [(1, 3)], [0.5]), 1)
    assert arcs(figure) == [("plain", 1, 3, 0.5)]


@pytest.mark.parametrize("word", ["<script>alert(1)</script>", '"><img src=x>', "&amp;", "<!--"])
def test_text_stays_text(word):
    def figures(text):
        return [
            tree_figure(Tree([text], [0], -1, -1, labels=[text], tags=[text]), 1),
            tree_figure(Tree([text], [], -1, -1), 1),
            linkage_figure(Linkage([text], [], []), 1),
        ]

    for figure, harmless in zip(figures(word), figures("a"), strict=True):
        assert Markup(figure).elements == Markup(harmless).elements
        assert word in Markup(figure).texts


@pytest.mark.parametrize(
    ("word", "attributes"),
    [
        ("直す", 'lang="ja" dir="ltr"'),
        ("直接", 'lang="zh" dir="ltr"'),
        ("직접", 'lang="ko" dir="ltr"'),
        ("1.שלום", 'lang="" dir="rtl"'),
    ],
)
def test_the_script_sets_language_and_direction(word, attributes):
    assert attributes in tree_figure(Tree([word], [0], -1, -1), 1)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.sampled_from(list(combinations(range(1, 9), 2))), unique=True))
def test_overlapping_arcs_never_share_a_level_and_inner_ones_are_lower(spans):
    levels = arc_levels(spans)
    for outer in spans:
        for other in set(spans) - {outer}:
            if outer[0] <= other[0] and other[1] <= outer[1]:
                assert levels[other] < levels[outer]
            elif other[0] < outer[1] and outer[0] < other[1]:
                assert levels[other] != levels[outer]


def test_a_tree_draws_itself_in_a_notebook_with_its_words_as_text():
    drawn = Tree(["<b>", "&c"], [2, 0], -2.0, -1.0, classes=[7, 0])._repr_html_()
    style, figure = drawn.split("</style>")
    assert "<bdi>&lt;b&gt;</bdi><small>class 7</small>" in figure
    assert "<bdi>&amp;c</bdi>" in figure
    assert ":root" not in style
    assert "body" not in style
    assert "unparsed" in Tree([], [], -1.0, -1.0)._repr_html_().split("</style>")[1]
