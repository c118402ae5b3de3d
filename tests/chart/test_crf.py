import math
from functools import cache
from itertools import product
from typing import NamedTuple

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.chart import (
    Dependency2oCRF,
    DependencyCRF,
    DependencyNgramCRF,
    MatrixTree,
    arcs,
    log_partition,
)
from depngram_torch.chart.packed import packing
from depngram_torch.chart.planned import dense
from tests import enumeration

close = torch.testing.assert_close


class Kind(NamedTuple):
    """A class, on one tensor of scores. Under `Dependency2oCRF`, sibling 0 holds the arcs'."""

    crf: type
    order: int = 2

    def __call__(self, scores, lens=None, multiroot=False):
        given = (scores[..., 0], scores) if self.crf is Dependency2oCRF else scores
        return self.crf(given, lens, multiroot)

    def places(self, heads):
        """The indices of the scores that a tree adds up."""
        for word, head in enumerate(heads, 1):
            if self.crf is Dependency2oCRF:
                inward = range(word - 1, head, -1) if head < word else range(word + 1, head)
                yield word, head, 0
                yield from [(word, head, s) for s in inward if heads[s - 1] == head][:1]
            else:
                yield (word, *enumeration.ancestors(heads, word), 0, 0, 0)[: self.order]


KINDS = {
    "arcs": Kind(DependencyCRF),
    "crossing": Kind(MatrixTree),
    "siblings": Kind(Dependency2oCRF, 3),
    **{f"order {order}": Kind(DependencyNgramCRF, order) for order in (2, 3, 4)},
}
ARCS = KINDS["arcs"]
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
every_class = pytest.mark.parametrize(
    "kind",
    [KINDS[name] for name in ("arcs", "crossing", "siblings", "order 3")],
    ids=lambda kind: kind.crf.__name__,
)


@cache
def all_trees(length, multiroot, crossing=False):
    """[trees, length + 1]. With several roots, these are the trees under a fixed first word."""
    if crossing:
        found = [
            heads
            for heads in product(range(length + 1), repeat=length)
            if (multiroot or heads.count(0) == 1)
            and all(enumeration.ancestors(heads, word) for word in range(1, length + 1))
        ]
    elif multiroot:
        found = [[h - 1 for h in t[1:]] for t in enumeration.trees(length + 1) if t[0] == 0]
    else:
        found = enumeration.trees(length)
    return torch.tensor([[0, *heads] for heads in found])


@cache
def usage(kind, length, multiroot):
    """Every tree, and [trees, length + 1, ...]: true at the scores that it adds up."""
    trees = all_trees(length, multiroot, kind.crf is MatrixTree)
    used = torch.zeros(len(trees), *[length + 1] * kind.order, dtype=torch.bool)
    places = [(t, *at) for t, heads in enumerate(trees.tolist()) for at in kind.places(heads[1:])]
    used[torch.tensor(places).unbind(1)] = True
    return trees, used


def tree_scores(scores, used):
    return scores[tuple(map(slice, used.shape[1:]))].where(used, 0).flatten(1).sum(1)


def listed(scores, length, multiroot, kind=ARCS):
    """Every tree that has no forbidden score, and its score."""
    heads, used = usage(kind, length, multiroot)
    of_tree = tree_scores(scores, used)
    return heads[of_tree > -math.inf], of_tree[of_tree > -math.inf]


def ragged(lengths, seed=0, forbidden=0.0, kind=ARCS):
    """Scores with junk wherever no tree looks."""
    generator, size = torch.Generator().manual_seed(seed), max(lengths) + 2
    shape = len(lengths), *[size] * kind.order
    scores = 3 * torch.randn(shape, generator=generator, dtype=torch.float64)
    scores[torch.rand(scores.shape, generator=generator) < forbidden] = -math.inf
    for own, length in zip(scores, lengths, strict=True):
        own[..., length + 1 :] = math.nan
        own[length + 1 :], own[:, length + 1 :], own[0] = math.nan, math.inf, 1e308
        own.diagonal().fill_(math.nan)
    return scores


def gradient(total, *inputs):
    return torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True)


@every_kind
@settings(max_examples=8, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=5),
    st.booleans(),
    st.sampled_from([0, 0.2, 0.6]),
    st.integers(0, 999),
)
def test_all_values_and_gradients_match_enumeration(kind, lengths, multiroot, forbidden, seed):
    check_against_enumeration(kind, ragged(lengths, seed, forbidden, kind), lengths, multiroot)


@pytest.mark.parametrize("multiroot", [False, True])
@pytest.mark.parametrize(("scale", "forbidden"), [(3, 0), (10, 0.3), (1000, 0.1)])
def test_the_matrix_tree_is_right_for_sharp_scores(scale, forbidden, multiroot):
    lengths = [5, 4, 4, 3, 4, 1]
    scores = scale * ragged(lengths, scale, forbidden)
    check_against_enumeration(KINDS["crossing"], scores, lengths, multiroot)


@pytest.mark.parametrize("multiroot", [False, True])
def test_the_matrix_tree_is_right_for_long_sharp_sentences_in_single_precision(multiroot):
    """A word's marginals sum to 1, and ln Z is their mean score plus an entropy of at least 0."""
    scores = torch.randn(8, 31, 31, generator=torch.Generator().manual_seed(0))
    scores *= torch.tensor([1, 3, 10, 20, 30, 30, 100, 300])[:, None, None]
    trees, exact = (MatrixTree(x, multiroot=multiroot) for x in (scores, scores.double()))
    close(trees.marginals[:, 1:].sum(2), torch.ones(8, 30))
    close(trees.marginals, exact.marginals.float())
    close(trees.log_partition, exact.log_partition.float())
    assert (exact.max <= exact.log_partition + 1e-9).all() and (exact.entropy > -1e-9).all()
    assert (exact.log_partition - exact.max)[-1] < 1


@pytest.mark.parametrize("multiroot", [False, True])
def test_the_matrix_tree_takes_a_huge_negative_score_as_a_mask(multiroot):
    lengths = [6] * 40
    scores = 20 * ragged(lengths, forbidden=0.6)
    exact = MatrixTree(scores, lengths, multiroot)
    masked, has_tree = MatrixTree(scores.clamp(min=-1e32), lengths, multiroot), exact.max.isfinite()
    assert has_tree.sum() > 10
    for name in ("log_partition", "marginals", "argmax"):
        close(getattr(masked, name)[has_tree], getattr(exact, name)[has_tree])


def check_against_enumeration(kind, scores, lengths, multiroot):
    scores.requires_grad_()
    others = ragged(lengths, 1000, kind=kind).requires_grad_()
    p, q = (kind(s, torch.tensor(lengths), multiroot) for s in (scores, others))
    k, crossed, divergence = 9, p.cross_entropy(q), p.kl(q)
    known = p.topk(k)[:, :, 1].masked_fill(torch.arange(scores.shape[1]) % 2 == 0, -1)
    partial, ours, theirs = p.log_prob(known, partial=True), [], []
    drawn, ranked, best_scores, of_mode = p.sample(), p.topk(k), p.kmax(k), p.log_prob(p.mode)
    for row, length in enumerate(lengths):
        heads, of_tree = listed(scores[row], length, multiroot, kind)
        best = of_tree.argsort(descending=True)[:k]
        assert ranked[row, : length + 1, : len(best)].T.tolist() == heads[best].tolist()
        assert not ranked[row, length + 1 :].any() and not ranked[row, :, len(best) :].any()
        assert p.argmax[row].equal(ranked[row, :, 0])
        assert best_scores[row, len(best) :].isneginf().all()
        if not len(heads):
            for nothing in (p.log_partition, p.max, of_mode, partial):
                assert nothing[row] == -math.inf
            for zero in (p.marginals, drawn, p.entropy, crossed, divergence):
                assert not zero[row].any()
            ours.append(p.entropy[row]), theirs.append(torch.zeros(()).double())
            continue
        used = usage(kind, length, multiroot)[1]
        allowed, log_p = tree_scores(scores[row], used) > -math.inf, of_tree.log_softmax(0)
        log_q = tree_scores(others[row], used).log_softmax(0)[allowed]
        expected = used[allowed].double().movedim(0, -1) @ log_p.exp()
        expected = expected[..., 0] if kind.crf is Dependency2oCRF else expected
        agrees = (heads[:, 1::2] == known[row, 1 : length + 1 : 2]).all(1)
        pairs = [
            (p.log_partition[row], of_tree.logsumexp(0)),
            (p.marginals[row][tuple(map(slice, expected.shape))], expected),
            (p.max[row], of_tree.max()),
            (best_scores[row, : len(best)], of_tree[best]),
            (of_mode[row], log_p.max()),
            (p.entropy[row], -(log_p.exp() * log_p).sum()),
            (crossed[row], -(log_p.exp() * log_q).sum()),
            (divergence[row], (log_p.exp() * (log_p - log_q)).sum()),
            *([(partial[row], log_p[agrees].logsumexp(0))] if agrees.any() else []),
        ]
        assert agrees.any() or partial[row] == -math.inf
        close(p.marginals[row].sum().item(), float(length))
        assert drawn[row].argmax(1)[: length + 1].tolist() in heads.tolist()
        for mine, right in pairs:
            ours.append(mine), theirs.append(right)
    ours, theirs = (torch.cat([value.flatten() for value in found]) for found in (ours, theirs))
    close(ours, theirs)
    weights = torch.arange(len(ours)).double().cos()
    anchor = scores[:0].sum()  # so that a batch with no tree has a graph too
    close(
        gradient(ours @ weights, scores, others),
        gradient(theirs @ weights + anchor, scores, others),
    )


@pytest.mark.parametrize("lanes", [1, 2, 3, 7])
def test_any_number_of_lanes_gives_each_sentence_its_own_answer(lanes, monkeypatch):
    lengths = [3, 11, 0, 7, 11, 1, 6]
    scores = ragged(lengths, forbidden=0.1)
    alone = [DependencyCRF(scores[row, None], [n]) for row, n in enumerate(lengths)]
    expected = [(one.log_partition, one.marginals, one.topk(3)) for one in alone]
    monkeypatch.setattr(packing, "_best_lanes", lambda sizes: lanes)
    monkeypatch.setattr(packing, "_packings", packing._packings.__wrapped__)
    trees = DependencyCRF(scores, lengths)
    found = trees.log_partition, trees.marginals, trees.topk(3)
    close(found, tuple(map(torch.cat, zip(*expected, strict=True))))


def test_more_trees_than_a_float_has_bits():
    scores = ragged([5]).float()
    heads, of_tree = listed(scores[0], 5, False)
    trees, best = DependencyCRF(scores, [5]), of_tree.argsort(descending=True)[:60]
    close(trees.kmax(60)[0], of_tree[best])
    assert trees.topk(60)[0, :6].T.equal(heads[best])


@every_class
def test_tied_trees_are_each_listed_once(kind):
    trees = usage(kind, 4, False)[0]
    found = kind(torch.zeros(1, *[5] * kind.order)).topk(len(trees))[0].T
    assert sorted(found.tolist()) == sorted(trees.tolist())


@every_class
@pytest.mark.parametrize("multiroot", [False, True])
def test_samples_come_as_often_as_their_probability(kind, multiroot):
    scores, draws = ragged([4], seed=3, forbidden=0.1, kind=kind) / 6, 8_000
    heads, of_tree = listed(scores[0], 4, multiroot, kind)
    trees = kind(scores.expand(draws, *scores.shape[1:]), [4] * draws, multiroot)
    torch.manual_seed(0)
    drawn = trees.sample()
    counts = (drawn.argmax(2)[:, None, :5] == heads).all(2).sum(0)
    expected = draws * of_tree.softmax(0)
    assert counts.sum() == draws and len(heads) > 10
    assert ((counts - expected) ** 2 / expected).sum() < len(heads) + 4 * math.sqrt(2 * len(heads))
    torch.manual_seed(0)
    assert trees.sample().equal(drawn) and not trees.sample().equal(drawn)


@every_class
@pytest.mark.parametrize("multiroot", [False, True])
def test_third_derivatives(kind, multiroot):
    scores = ragged([3, 2], kind=kind).nan_to_num(0, 0).clamp(max=9).requires_grad_()
    assert torch.autograd.gradgradcheck(
        lambda x: kind(x, [3, 2], multiroot).entropy, scores, fast_mode=True
    )


@every_class
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_score_spoils_its_own_sentence_alone(kind, bad):
    lengths = [9, 2, 3, 2, 2]
    scores = ragged(lengths, kind=kind).float()
    sound = kind(scores.clone(), lengths)
    scores[2, 1, 2] = bad
    spoilt, rest = kind(scores, lengths), [0, 1, 3, 4]
    assert spoilt.argmax[rest].equal(sound.argmax[rest])
    assert spoilt.log_partition[2].isnan() and spoilt.marginals[2].isnan().any()
    close(spoilt.log_partition[rest], sound.log_partition[rest])
    close(spoilt.marginals[rest], sound.marginals[rest])


def test_an_arc_that_only_the_other_forbids_costs_infinity():
    scores = torch.zeros(2, 4, 4)
    others = scores.clone()
    others[0, 1, 2] = -math.inf
    assert DependencyCRF(scores).kl(DependencyCRF(others)).tolist() == [math.inf, 0]


@every_class
@pytest.mark.parametrize("multiroot", [False, True])
def test_no_words_make_one_empty_tree_as_in_supar(kind, multiroot):
    trees = kind(torch.ones(1, *[3] * kind.order), [0], multiroot)
    assert trees.log_prob(torch.zeros(1, 3)).item() == 0
    assert trees.kmax(2).tolist() == [[0, -math.inf]] and not trees.marginals.any()
    assert log_partition(torch.ones(1, 3, 3), [0]).item() == -math.inf


def everything(scores, lengths, kind=ARCS):
    trees = kind(scores, lengths)
    floats = trees.log_prob(trees.argmax), trees.entropy, trees.marginals, trees.kmax(2)
    return sum(value.square().sum() for value in floats), trees.topk(2), trees.sample().sum()


@every_class
@pytest.mark.parametrize(
    "habit", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)]
)
def test_modes_and_strides_change_nothing(kind, habit):
    scores, lengths = ragged([5, 2, 4], kind=kind).float(), torch.tensor([5, 2, 4])
    scores[0] *= 10  # sharp enough for the matrix tree's elimination
    expected = everything(scores, lengths, kind)
    packing._packings.cache_clear(), dense._positions.cache_clear()
    with habit():
        strided = torch.cat([scores.transpose(0, -1)] * 2, -1).transpose(0, -1)[:3]
        close(everything(strided, lengths.repeat_interleave(2)[::2], kind), expected)
    everything(scores.requires_grad_(), lengths, kind)[0].backward()  # on what that call cached
    assert scores.grad.isfinite().all()


def test_a_property_is_kept_but_not_across_grad_modes():
    scores = torch.randn(1, 4, 4, requires_grad=True)
    trees = DependencyCRF(scores)
    with torch.no_grad():
        assert not trees.log_partition.requires_grad
    assert trees.log_partition is trees.log_partition
    close(gradient(trees.log_partition.sum(), scores)[0], trees.marginals)


def test_they_compile_to_one_graph():
    def loss(scores, lengths):
        first = DependencyCRF(scores[..., 0], lengths)
        others = (
            MatrixTree(scores[..., 0], lengths),
            Dependency2oCRF((scores[..., 0], scores), lengths),
            DependencyNgramCRF(scores, lengths),
        )
        return (first.entropy - sum(p.log_prob(p.argmax) for p in (first, *others))).sum()

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for lengths in ([5, 2, 4], [3, 5, 1]):
        scores = ragged(lengths, kind=KINDS["order 3"]).requires_grad_()
        found, expected = (run(scores, torch.tensor(lengths)) for run in (compiled, loss))
        close(found, expected)
        close(*(torch.autograd.grad(result, scores) for result in (found, expected)))


@every_class
def test_the_meta_device_works(kind):
    scores = torch.empty(3, *[3] * kind.order, device="meta", requires_grad=True)
    everything(scores, torch.empty(3, dtype=torch.long, device="meta"), kind)[0].backward()
    assert scores.grad.device.type == "meta"


def test_wrong_arguments_are_named():
    trees = DependencyCRF(torch.zeros(2, 4, 4))
    with pytest.raises(ValueError, match=r"heads must be \[2, 4\]"):
        trees.log_prob(torch.zeros(2, 3))
    with pytest.raises(ValueError, match="k must be at least 1"):
        trees.topk(0)
    with pytest.raises(ValueError, match="one shape"):
        trees.kl(DependencyCRF(torch.zeros(1, 4, 4)))
    with pytest.raises(ValueError, match="add partial=True"):
        trees.log_prob(torch.tensor([[0, 2, 0, -1]] * 2))
    with pytest.raises(ValueError, match="one tensor"):
        DependencyNgramCRF((trees.scores, trees.scores))
    with pytest.raises(ValueError, match="must be a pair"):
        Dependency2oCRF(trees.scores)
    with pytest.raises(ValueError, match=r"siblings' scores must be \[2, 4, 4, 4\]"):
        Dependency2oCRF((trees.scores, trees.scores))
    with pytest.raises(ValueError, match=r"must be \[B, n\+1, n\+1, n\+1\]"):
        DependencyNgramCRF(torch.zeros(2, 4, 4, 3))
    for kind in KINDS.values():
        with pytest.raises(ValueError, match="at most 3"):
            kind(torch.zeros(1, *[4] * kind.order), [4]).log_prob(torch.zeros(1, 4))


def test_a_large_charts_block_of_memory_changes_no_value(monkeypatch):
    scores = ragged([5, 2, 4], kind=KINDS["order 3"])
    small = DependencyNgramCRF(scores, [5, 2, 4]).marginals
    monkeypatch.setattr("depngram_torch.chart.planned.dense.LARGE_CHART", 0)
    close(DependencyNgramCRF(scores, [5, 2, 4]).marginals, small)


def test_a_chart_too_large_for_memory_is_refused_at_once():
    scores = torch.zeros(()).expand(1, *[201] * 6)
    with pytest.raises(ValueError, match=r"order 6 for 200 words needs about .* lower the order"):
        DependencyNgramCRF(scores)


@pytest.mark.parametrize("kind", [KINDS["siblings"], KINDS["order 3"]])
def test_sentences_in_separate_charts_have_the_same_answers(kind, monkeypatch):
    lengths = [2, 5, 0, 5, 3, 5]
    scores = ragged(lengths, kind=kind).requires_grad_()

    def answers():
        trees = kind(scores, lengths)
        entropy = gradient(trees.entropy.sum(), scores)
        return trees.log_partition, trees.marginals, trees.topk(2), trees.sample().sum(2), entropy

    together = answers()
    monkeypatch.setattr(dense, "TERMS_A_WORD", 0)
    monkeypatch.setattr(dense, "SENTENCES_A_CHART", 0)
    monkeypatch.setattr(dense, "batch_capacity", lambda terms, device: 2)
    close(answers(), together)


@every_class
def test_a_head_past_the_sentences_end_is_no_arc(kind):
    scores = torch.zeros(2, *[5] * kind.order)
    scores[:, :, 3:] = 50
    trees = kind(scores, torch.tensor([2, 2]))
    for partial in (False, True):
        found = trees.log_prob(torch.tensor([[0, 0, 3, 0, 0], [0, 0, 1, 9, 9]]), partial)
        assert found.tolist() == [-math.inf, pytest.approx(math.log(0.5))]


@pytest.mark.parametrize(
    "marginals", [lambda *given: DependencyCRF(*given).marginals, arcs.marginals]
)
def test_the_lengths_may_be_reused_before_the_backward_pass(marginals):
    scores, weights = torch.randn(2, 2, 5, 5, generator=torch.Generator().manual_seed(0))
    gradients = []
    for change in (0, 2):
        lens = torch.tensor([4, 3])
        loss = (marginals(scores.requires_grad_(), lens) * weights).sum()
        lens -= change
        gradients += torch.autograd.grad(loss, scores)
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("name", ["log_partition", "marginals", "max", "entropy"])
def test_forward_mode_is_refused_rather_than_silent(name):
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(torch.zeros(1, 3, 3), torch.ones(1, 3, 3))
        with pytest.raises(NotImplementedError, match="use backward"):
            getattr(DependencyCRF(dual), name)
        with pytest.raises(NotImplementedError, match="use backward"):
            getattr(arcs, name, arcs.log_partition)(dual, [2])


@every_class
def test_an_empty_batch_gives_empty_results(kind):
    scores = torch.zeros(0, *[4] * kind.order, requires_grad=True)
    trees = kind(scores, torch.zeros(0, dtype=torch.long))
    totals = [trees.log_partition, trees.max, trees.entropy, trees.log_prob(trees.argmax)]
    assert {total.shape for total in [*totals, arcs.log_partition(torch.zeros(0, 4, 4), [])]} == {
        (0,)
    }
    assert (trees.marginals.shape[:3], trees.sample().shape) == ((0, 4, 4), (0, 4, 4))
    assert (trees.topk(2).shape, arcs.best_heads(torch.zeros(0, 4, 4), []).shape) == (
        (0, 4, 2),
        (0, 4),
    )
    assert torch.autograd.grad(sum(totals).sum(), scores)[0].shape == scores.shape
