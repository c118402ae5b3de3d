"""`model.init` and `data.trees`, for `depngram` and `depngram_kn`."""

import math
from collections import Counter
from unittest.mock import patch

import pytest
import torch

from depngram_torch.chart.planned.projective import Projective
from depngram_torch.corpus.dataset import DataSettings, build_dataset
from depngram_torch.em.batch import IndexedBatch
from depngram_torch.em.factors import ngram_factors
from depngram_torch.em.starts import WRONG_LINK, FromPosteriors
from depngram_torch.models.dmv import DmvSettings
from depngram_torch.models.dmv import start as dmv_start
from depngram_torch.runtime.device import Runtime
from depngram_torch.text.sentence import NO_HEAD, Sentence, Tree
from depngram_torch.training.api import fit
from depngram_torch.training.monitor import Monitor
from tests import enumeration, tiny_em
from tests.models.dependency_tools import TINY

PLAIN = {"data": {"holdout": 0}, "dtype": "float64"}
KINDS = ("depngram", "depngram_kn")


def tree(text, heads):
    return Tree(text.split(), heads, 0, 0)


@pytest.fixture(autouse=True)
def one_small_member(monkeypatch):
    monkeypatch.setattr(dmv_start, "DmvSettings", lambda: DmvSettings(classes=(3,)))


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("init", ["paper", "harmonic"])
def test_em_with_given_trees_follows_enumeration(init, order):
    raw = ["a b c", "b a", "c a b a"]
    # A whole tree, a partial one, and one whose links cross.
    given = {"a c b": [2, 0, 2], "b c a a": [3, -1, -1, -1], "a b c b": [3, 4, 4, 0]}
    forests = []
    for text, wanted in (dict.fromkeys(raw, ()) | given).items():
        words, trees = ["", *text.split()], enumeration.trees(len(text.split()))
        kept = {heads: sum(map(int.__eq__, heads, wanted)) for heads in trees}
        allowed = [heads for heads in trees if kept[heads] == max(kept.values())]
        forests.append((words, {heads: enumeration.factors(heads, order) for heads in allowed}))

    def e_step(weight_of):
        counts, nats = Counter(), 0
        for words, trees in forests:
            ngrams = {h: [tiny_em.ngram(words, *f) for f in own] for h, own in trees.items()}
            weights = {heads: weight_of(heads, own) for heads, own in ngrams.items()}
            nats -= math.log(total := sum(weights.values()))
            for heads, own in ngrams.items():
                for ngram in own:
                    counts[ngram] += weights[heads] / total
        return counts, math.exp(nats / 20)

    counts = Counter(
        tiny_em.ngram(words, *f) for words, trees in forests for f in set().union(*trees.values())
    )
    if init == "harmonic":
        counts, _ = e_step(
            lambda hs, _: math.prod(1 / abs(w - h) for w, h in enumerate(hs, 1) if h)
        )
    expected = []
    for _ in range(3):
        probs = tiny_em.normalised(counts)
        counts, perplexity = e_step(lambda _, own, p=probs: math.prod(map(p.get, own)))
        expected.append(perplexity)

    treebank = [tree(*item) for item in given.items()]
    run = fit(raw, order=order, init=init, iterations=3, treebank=treebank, **PLAIN)
    assert run.metrics["train_perplexity"] == pytest.approx(expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("heads", [[3, 3, 4, 0], [2, 0, 4, 2]])
def test_given_trees_decide_how_the_same_raw_sentence_is_parsed(kind, heads):
    treebank = [tree("the old dog barks", heads)] * 4
    model = fit(["the old dog barks"] * 8, kind, iterations=3, treebank=treebank, **PLAIN).model
    assert model.parse(["the old dog barks"])[0].heads == heads


def test_depngram_starts_from_the_trees_of_its_text():
    words = ["the", "old", "dog", "barks"]
    text = [Sentence(words, words, heads=[2, 0, 4, 2])] * 3
    assert fit(text, init="trees", iterations=1, **PLAIN).model.parse([words])[0].heads == [
        2,
        0,
        4,
        2,
    ]


def test_a_link_scores_the_logarithm_of_its_posterior():
    heads = torch.tensor([[2, 0], [0, NO_HEAD], [3, 2], [3, 0], [0, 1]])
    posteriors = torch.tensor([[0.9, 0.1], [0.6, 0.4], [0.5, 0.3], [1.0, 0.0], [0.7, 0.2]])
    start = FromPosteriors(heads, posteriors, torch.tensor([2, 3]))
    known = [{(1, 2): 0.9, (1, 0): 0.1, (2, 0): 0.6}]
    known.append({(1, 3): 0.5, (1, 2): 0.3, (2, 3): 1, (3, 0): 0.7, (3, 1): 0.2})
    factors = ngram_factors(Projective(3, stops=True), torch.device("cpu"))
    scores = start.scores(factors, IndexedBatch(3, torch.tensor([0, 1]), torch.tensor([2, 3])))
    links = list(zip(factors.dependent.tolist(), factors.head.tolist(), strict=True))
    for own, column in zip(known, scores.T, strict=True):
        expected = [own.get(link, math.exp(WRONG_LINK) if link[0] else 1) for link in links]
        assert column.exp().tolist() == pytest.approx(expected, rel=1e-5)


CONLL = "1\tStop\t_\tVERB\t_\t_\t0\troot\t_\t_\n2\t,\t_\tPUNCT\t_\t_\t1\tpunct\t_\t_\n"
CONLL += "3\tRex\t_\tPROPN\t_\t_\t1\tvocative\t_\t_\n"


@pytest.mark.parametrize("drop", [True, False])
def test_dmv_reads_the_text_as_it_was_typed(drop):
    text = [
        '" The dog barks , Tom said .',
        "far too long a line for this run , by any count",
        "Cats sleep",
    ]
    settings = DataSettings(holdout=0, lowercase=True, drop_punctuation=drop, max_length=8)
    data = build_dataset(text, None, None, settings, treebank=CONLL)
    start = dmv_start.DmvStart(data, Runtime())
    typed = [text[0].split(), text[2].split(), ["Stop", ",", "Rex"]]
    assert [sentence.tokens for sentence in start.learner.data.train] == typed

    # The posteriors are those of `dmv`'s own parses, under the numbers of the words that are left.
    dmv = fit(typed, "dmv", classes=[3], **PLAIN).model
    with patch.object(start.learner, "model", lambda _: dmv):
        heads, posteriors = start.likely_heads([], torch.tensor([0, 2]))
    rows = iter(zip(heads.tolist(), posteriors.tolist(), strict=True))
    for parse in dmv.parse([typed[0], typed[2]]):
        left = [0, *(n for n, word in enumerate(parse.words, 1) if word.isalpha() or not drop)]
        for number in left[1:]:
            likely = dict(zip(*map(reversed, next(rows)), strict=True))
            if parse.words[number - 1].isalpha():
                head = left.index(parse.heads[number - 1])
                assert likely[head] == pytest.approx(parse.posteriors[number - 1], abs=1e-5)
    assert next(rows, None) is None


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_from_dmv_resumes_to_the_same_bytes(kind, tmp_path):
    def result(name, **keys):
        keys |= {"order": 3, "init": "dmv", "iterations": [2, 1], "data": {"holdout": 0}}
        metrics = fit(TINY, kind, folder=tmp_path / name, **keys).metrics
        assert list(metrics["curves"])[-3:] == ["dmv_trees", "order2", "order3"]
        return (tmp_path / name / "model.safetensors").read_bytes()

    for cut in (("dmv_trees", 2), ("order2", 2)):

        def interrupt(_, history, scalars, cut=cut):
            if (history.name, history.done) == cut:
                raise KeyboardInterrupt

        with patch.object(Monitor, "end_iteration", interrupt), pytest.raises(KeyboardInterrupt):
            result("cut", resume=True)
    assert result("cut", resume=True) == result("whole")


def test_a_heavy_start_stays_through_em():
    def parse(weight):
        words = ["a", "b", "c"]
        text = [Sentence(words, words, heads=heads) for heads in [[2, 0, 2]] * 8 + [[0, 1, 2]] * 4]
        keys = {"init": "trees", "init_weight": weight, "iterations": 15}
        return fit(text, "depngram_kn", **keys, **PLAIN).model.best_parses([words], 2)[0]

    free, held = (math.exp(b.log_prob - a.log_prob) for a, b in (parse(0), parse(1)))
    assert free < 0.01 < held
