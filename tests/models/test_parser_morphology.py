"""`parser`'s lemmas, features and XPOS, in a made-up language whose rules are known."""

from itertools import product

import pytest

from depngram_torch import load, save
from depngram_torch.text.sentence import Tree
from depngram_torch.training.api import fit

ENDINGS = {"Sing": ("us", "um"), "Plur": ("i", "os")}  # of a subject, and of an object
NOUNS = ["lup", "serv", "domin", "amic", "cerv", "taur", "medic", "popul"]
VERBS = ["vid", "mon", "doc", "ten", "hab", "mov"]


def clause(subject, number, thing, other_number, verb):
    """A verb has a prefix for its subject's number. "le" agrees with its noun, unmarked."""
    words = [subject.title() + ENDINGS[number][0], "le", thing + ENDINGS[other_number][1]]
    words += [("ka" if number == "Sing" else "ke") + verb + "et", "."]
    tree = Tree(words, [4, 3, 4, 0, 4], 0, 0)
    tree.tags = ["NOUN", "DET", "NOUN", "VERB", "PUNCT"]
    tree.labels = ["nsubj", "det", "obj", "root:main", "punct"]
    tree.lemmas = [subject + "us", "le", thing + "us", verb + "eo", "."]
    tree.xpos = [f"n{number[0]}n", "d", f"n{other_number[0]}a", f"v{number[0]}", "u"]
    tree.features = [f"Case=Nom|Number={number}", f"Number={other_number}"]
    tree.features += [f"Case=Acc|Number={other_number}", f"Number={number}", "_"]
    return tree


def clauses(nouns, verbs):
    kinds = enumerate(product(nouns, ENDINGS, ENDINGS))
    return [clause(a, x, nouns[n % len(nouns)], y, verbs[n % len(verbs)]) for n, (a, x, y) in kinds]


UNSEEN = clauses(NOUNS[5:], VERBS[4:])


@pytest.fixture(scope="module")
def model():
    trees = clauses(NOUNS[:5], VERBS[:4])
    trees[0].lemmas[0] = trees[1].xpos[0] = "_"  # not given, and so not to be learnt
    trees[2].lemmas = trees[2].features = None
    text = [tree.words for tree in clauses(NOUNS, VERBS)]
    keys = {"classes": [6], "size": 8, "iterations": 1, "folds": 0, "data": {"holdout": 0}}
    return fit(text, "parser", treebank=trees, **keys).model


@pytest.mark.parametrize("column", ["lemmas", "xpos", "features", "labels"])
def test_words_of_no_given_tree_get_their_columns(model, column):
    trees = model.parse([tree.words for tree in UNSEEN])
    assert [getattr(tree, column) for tree in trees] == [getattr(tree, column) for tree in UNSEEN]


def test_a_saved_model_gives_the_same_columns_to_any_word(model, tmp_path):
    save(model, tmp_path)
    text = [UNSEEN[0].words, ["İx", "猫", "_", "a b", "x" * 300], ["."]]
    trees = model.parse(text)
    assert load(tmp_path).parse(text) == trees
    assert all(all(tree.lemmas) and "_" not in tree.xpos for tree in trees)
