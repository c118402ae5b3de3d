"""`parser`: its loss and its decoding against enumeration, and corrections as people leave them."""

import json
import math
import random
from collections import Counter
from copy import copy
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch

from depngram_torch.corpus.reader import read_sentences
from depngram_torch.errors import UserError
from depngram_torch.models.parser.cross_validation import held_out_rows, number_copies
from depngram_torch.models.parser.crossing import needs_crossing_links
from depngram_torch.models.parser.encoding import EncodedText
from depngram_torch.models.parser.ensemble import Analysis
from depngram_torch.models.parser.loss import GivenTrees
from depngram_torch.tasks.attachment import attachment
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import NO_HEAD, Sentence, Tree, word_in_cycle
from depngram_torch.training.api import fit
from tests import enumeration

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
CORRECTED = EXAMPLES / "corrected.conllu"
SMALL = {"classes": [4], "size": 8, "iterations": 1, "folds": 0}
WORDS = ["The", "mayor", "found", "zebras", "."]


def is_partial_tree(heads):
    return heads.count(0) <= 1 and not word_in_cycle(heads)


def partial_trees(length, draws):
    draw, heads = random.Random(0), [*[NO_HEAD] * 3, *range(length + 1)]
    return filter(is_partial_tree, (draw.choices(heads, k=length) for _ in range(draws)))


def kept(heads, wanted):
    return sum(head == other for head, other in zip(heads, wanted, strict=True))


@cache
def all_trees(length, projective=True):
    if projective:
        return enumeration.trees(length)
    every = product(range(length + 1), repeat=length)
    return [heads for heads in every if 0 in heads and is_partial_tree(heads)]


def completions(wanted, projective=True):
    trees = all_trees(len(wanted), projective)
    most = max(kept(heads, wanted) for heads in trees)
    return [heads for heads in trees if kept(heads, wanted) == most]


def tree_scores(arcs, trees):
    return arcs[range(1, len(trees[0]) + 1), torch.tensor(trees)].sum(1)


@pytest.fixture(scope="module")
def gold():
    return list(read_sentences(CORRECTED, Preprocessing()))


@pytest.fixture(scope="module")
def model(gold):
    text = (EXAMPLES / "text.txt").read_text().splitlines()
    return fit(text, "parser", treebank=gold[:9], **SMALL).model


@pytest.mark.parametrize(("margin", "projective"), [(0, True), (3.5, True), (3.5, False)])
def test_the_loss_and_its_gradient_sum_over_the_completions(margin, projective):
    whole, crossing, blank = [2, 0, 4, 2], [3, 4, 0, 3, NO_HEAD], [NO_HEAD] * 3
    batch = [whole, crossing, blank, *(own for n in range(1, 6) for own in partial_trees(n, 6 * n))]
    heads = torch.tensor([[NO_HEAD, *own, *[NO_HEAD] * (5 - len(own))] for own in batch])
    generator = torch.Generator().manual_seed(0)
    scores = 3 * torch.randn(len(batch), 6, 6, dtype=torch.float64, generator=generator)
    scores.requires_grad_()

    def enumerated(arcs, wanted):
        totals = []
        for trees in (all_trees(len(wanted), projective), completions(wanted, projective)):
            links = torch.tensor([kept(tree, wanted) for tree in trees])
            totals.append((tree_scores(arcs, trees) - margin * links).logsumexp(0))
        return totals[0] - totals[1]

    found = GivenTrees(heads, torch.tensor([len(own) for own in batch]), projective).loss(
        scores, margin
    )
    expected = torch.stack(list(map(enumerated, scores, batch)))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), scores) for x in (found, expected)))


def test_keep_finds_the_best_completion(model):
    text = EncodedText.of(model.read([WORDS]), model.dmv, model.vectors)
    (batch,) = text.batches(torch.tensor([0]), 100)
    arcs = Analysis(model.ensemble, batch).arcs[0] / model.temperature
    partial = [[NO_HEAD] * 5, [3, 4, 0, 3, NO_HEAD], *partial_trees(5, 40)]
    begun = [Tree(WORDS, heads, 0, 0) for heads in partial]
    found = (model.parse(begun, decode, keep=True) for decode in ("viterbi", "mbr"))
    for wanted, viterbi, mbr in zip(partial, *found, strict=True):
        count, trees = len(wanted) - wanted.count(NO_HEAD), completions(wanted)
        for tree in (viterbi, mbr):
            assert kept(tree.heads, wanted) == count
            assert 0 in tree.heads and is_partial_tree(tree.heads)
        if kept(trees[0], wanted) < count:
            assert viterbi.log_prob == -math.inf
            continue
        shares = tree_scores(arcs, trees).softmax(0)
        right = torch.tensor([[kept(a, b) / len(WORDS) for b in trees] for a in trees]) @ shares
        assert tuple(viterbi.heads) == trees[shares.argmax()]
        assert viterbi.confidence == pytest.approx(float(right[shares.argmax()]), abs=1e-3)
        assert mbr.confidence == pytest.approx(float(right.max()), abs=1e-3)


def with_crossing_links(model):
    crossing = copy(model)
    crossing.inventory = inventory = replace(model.inventory, projective=False)
    linear = replace(model.ensemble.linear, inventory=inventory)
    crossing.ensemble = replace(model.ensemble, linear=linear)
    return crossing


@pytest.mark.parametrize("projective", [True, False])
def test_the_listed_trees_are_all_and_sum_to_one_and_are_drawn_so(model, projective):
    model = model if projective else with_crossing_links(model)
    (trees,) = model.best_parses([WORDS[:4]], 70)
    assert sorted(tuple(tree.heads) for tree in trees) == sorted(all_trees(4, projective))
    total = model.log_probs([WORDS[:4]]).item()
    assert sum(math.exp(tree.log_prob - total) for tree in trees) == pytest.approx(1, abs=1e-3)
    (drawn,) = model.sample_parses([WORDS[:4]], 60)
    share = sum(tree.heads == trees[0].heads for tree in drawn) / len(drawn)
    assert share == pytest.approx(math.exp(trees[0].log_prob - total), abs=0.2)
    assert model.sample_parses([WORDS[:4]], 5)[0] == drawn[:5]


def test_a_link_is_crossing_if_it_rules_out_every_projective_tree():
    def crosses(heads):
        return needs_crossing_links([Sentence(WORDS, WORDS, partial_heads=list(heads))])

    for heads in all_trees(4, projective=False):
        assert crosses(heads) == (heads not in all_trees(4))
    for heads in partial_trees(5, 100):
        if crosses(heads):
            assert kept(completions(heads)[0], heads) < len(heads) - heads.count(NO_HEAD)


def test_crossing_links_are_learnt_where_the_trees_have_them(model):
    words = ["magna", "cum", "laude", "venit", "."]
    trees = [Tree(words, [3, 4, 4, 0, 4], 0, 0)]
    crossing = fit(None, "parser", treebank=trees, **SMALL | {"iterations": 4}).model
    assert (crossing.settings.projective, model.settings.projective) == (False, True)
    assert crossing.parse([words])[0].heads == trees[0].heads
    (tree,) = crossing.parse([Tree(words, [None, 5, 1, None, None], 0, 0)], keep=True)
    assert tree.heads[1:3] == [5, 1] and tree.log_prob > -math.inf


def test_copies_of_a_tree_share_a_fold(gold):
    trees = gold + [replace(s, tokens=[word.upper() for word in s.tokens]) for s in gold]
    lengths = torch.tensor(list(map(len, trees)))
    folds = held_out_rows(lengths, number_copies(trees), 4, np.random.default_rng(0))
    assert sorted(torch.cat(folds).tolist()) == list(range(len(trees)))
    for rows in folds:
        assert {(row + len(gold)) % len(trees) for row in rows.tolist()} == set(rows.tolist())


def test_given_tags_and_labels_stay_even_if_the_model_lacks_them(model):
    begun = Tree(WORDS, [None] * 5, 0, 0)
    begun.tags, begun.labels = ["_", "NEW", "_", "_", "_"], ["_", "_", "_", "new", "_"]
    (tree,) = model.parse([begun], keep=True)
    assert (tree.tags[:2], tree.labels[3]) == (["DET", "NEW"], "new")
    assert "_" not in tree.tags + tree.labels
    assert (tree.lemmas, tree.xpos, tree.features) == (None, None, None)  # the trees have none


def test_a_few_trees_teach_more_than_dmv_knows(model, gold):
    report = attachment(model, gold[9:])
    assert report["directed"] > attachment(model.dmv, gold[9:])["directed"] + 0.1
    for measure, column in (("labelled", "labels"), ("upos", "tags")):
        counts = Counter(value for tree in gold[9:] for value in getattr(tree, column))
        assert report[measure] > max(counts.values()) / counts.total() + 0.1  # the commonest's


def test_any_tag_set_and_label_set_serve(gold):
    def renamed(names):
        return [name[::-1].lower() for name in names]

    trees = [replace(s, tags=renamed(s.tags), labels=renamed(s.labels), block=None) for s in gold]
    report = attachment(fit(None, "parser", treebank=trees[:5], **SMALL).model, trees[:5])
    assert min(report["labelled"], report["upos"]) > 0.8


@pytest.mark.parametrize("keep", [False, True])
def test_a_drafts_placeholders_are_learnt_only_on_request(gold, caplog, keep):
    drafts = [
        replace(s, tags=["X"] * len(s), labels=["dep" if head else "root" for head in s.heads])
        for s in gold[2:5]
    ]
    model = fit(None, "parser", treebank=gold[:2] + drafts, keep_placeholders=keep, **SMALL).model
    (tree,) = model.parse([gold[3].words])
    assert ("X" in tree.tags, "dep" in tree.labels) == (keep, keep)
    assert ("count as _" in caplog.text) != keep


def test_the_command_takes_files_of_partial_trees_and_cross_validates(train_cli, tmp_path):
    (tmp_path / "first.conllu").write_text("\n\n".join(CORRECTED.read_text().split("\n\n")[:3]))
    (tmp_path / "second.conllu").write_text((EXAMPLES / "begun.conllu").read_text())
    files = "data.trees=[first.conllu,second.conllu]"
    keys = ["model.classes=[4]", "model.size=8", "model.folds=2", "train.iterations=1"]
    finished = train_cli("model=parser", files, "hydra.run.dir=run", *keys)
    assert finished.status == 0, finished.err
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert metrics["cross_validated_words"] == 27 + 5  # the given heads, each held out once
    assert 0 < metrics["cross_validated_labelled"] < 1


def test_without_a_given_head_there_is_nothing_to_learn():
    with pytest.raises(UserError, match="model=dmv"):
        fit(["dogs bark"], "parser")
    tagged = Tree(["dogs", "bark"], [], 0, 0)
    tagged.tags = ["NOUN", "VERB"]
    with pytest.raises(UserError, match="fill in the HEAD column"):
        fit(None, "parser", treebank=[tagged])


def test_words_that_the_vocabulary_leaves_out_count_as_unseen():
    text = (EXAMPLES / "text.txt").read_text().splitlines()
    model = fit(text, "parser", treebank=CORRECTED, data={"min_count": 2}, **SMALL).model
    encoded = EncodedText.of([model.preprocessing.sentence(WORDS)], model.dmv, model.vectors)
    assert "zebras" not in model.vocabulary and encoded.relatives.isfinite().all()
