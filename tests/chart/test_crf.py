import math
from functools import cache

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.chart import DependencyCRF, arcs, log_partition
from depngram_torch.chart.packed import packing
from tests import enumeration

close = torch.testing.assert_close


@cache
def all_trees(length, multiroot):
    """[trees, length + 1]. With several roots, these are the trees under a fixed first word."""
    if multiroot:
        found = [[h - 1 for h in t[1:]] for t in enumeration.trees(length + 1) if t[0] == 0]
    else:
        found = enumeration.trees(length)
    return torch.tensor([[0, *heads] for heads in found])


def listed(scores, length, multiroot):
    """Every tree that has no forbidden arc, and its score."""
    heads = all_trees(length, multiroot)
    of_tree = scores[torch.arange(1, length + 1), heads[:, 1:]].sum(1)
    return heads[of_tree > -math.inf], of_tree[of_tree > -math.inf]


def ragged(lengths, seed=0, forbidden=0.0):
    """Scores with junk wherever no tree looks."""
    generator, size = torch.Generator().manual_seed(seed), max(lengths) + 2
    scores = 3 * torch.randn(len(lengths), size, size, generator=generator, dtype=torch.float64)
    scores[torch.rand(scores.shape, generator=generator) < forbidden] = -math.inf
    for own, length in zip(scores, lengths, strict=True):
        own[length + 1 :], own[:, length + 1 :], own[0] = math.nan, math.inf, 1e308
        own.fill_diagonal_(math.nan)
    return scores


def gradient(total, *inputs):
    return torch.autograd.grad(total, inputs, retain_graph=True, materialize_grads=True)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 4), min_size=1, max_size=5),
    st.booleans(),
    st.sampled_from([0, 0.2, 0.6]),
    st.integers(0, 999),
)
def test_every_quantity_and_its_gradient_match_enumeration(lengths, multiroot, forbidden, seed):
    scores = ragged(lengths, seed, forbidden).requires_grad_()
    others = ragged(lengths, seed + 1).requires_grad_()
    p, q = (DependencyCRF(s, torch.tensor(lengths), multiroot) for s in (scores, others))
    k, crossed, divergence = 9, p.cross_entropy(q), p.kl(q)
    known = p.topk(k)[:, :, 1].masked_fill(torch.arange(scores.shape[1]) % 2 == 0, -1)
    partial, ours, theirs = p.log_prob(known, partial=True), [], []
    for row, length in enumerate(lengths):
        heads, of_tree = listed(scores[row], length, multiroot)
        best = of_tree.argsort(descending=True)[:k]
        assert p.topk(k)[row, : length + 1, : len(best)].T.tolist() == heads[best].tolist()
        assert not p.topk(k)[row, length + 1 :].any() and not p.topk(k)[row, :, len(best) :].any()
        assert p.argmax[row].equal(p.topk(k)[row, :, 0])
        assert p.kmax(k)[row, len(best) :].isneginf().all()
        if not len(heads):
            for nothing in (p.log_partition, p.max, p.log_prob(p.argmax), partial):
                assert nothing[row] == -math.inf
            for zero in (p.marginals, p.sample(), p.entropy, crossed, divergence):
                assert not zero[row].any()
            ours.append(p.entropy[row]), theirs.append(torch.zeros(()).double())
            continue
        log_p, words = of_tree.log_softmax(0), torch.arange(1, length + 1)
        log_q = others[row, words, heads[:, 1:]].sum(1)
        log_q = log_q - listed(others[row], length, multiroot)[1].logsumexp(0)
        arcs = torch.nn.functional.one_hot(heads[:, 1:], length + 1)
        agrees = (heads[:, 1::2] == known[row, 1 : length + 1 : 2]).all(1)
        pairs = [
            (p.log_partition[row], of_tree.logsumexp(0)),
            (
                p.marginals[row, 1 : length + 1, : length + 1],
                (log_p.exp() * arcs.movedim(0, 2)).sum(2),
            ),
            (p.max[row], of_tree.max()),
            (p.kmax(k)[row, : len(best)], of_tree[best]),
            (p.log_prob(p.mode)[row], log_p.max()),
            (p.entropy[row], -(log_p.exp() * log_p).sum()),
            (crossed[row], -(log_p.exp() * log_q).sum()),
            (divergence[row], (log_p.exp() * (log_p - log_q)).sum()),
            *([(partial[row], log_p[agrees].logsumexp(0))] if agrees.any() else []),
        ]
        assert agrees.any() or partial[row] == -math.inf
        close(p.marginals[row].sum().item(), float(length))
        assert p.sample()[row].argmax(1)[: length + 1].tolist() in heads.tolist()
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


def test_tied_trees_are_each_listed_once():
    found = DependencyCRF(torch.zeros(1, 5, 5)).topk(30)[0].T
    assert sorted(found.tolist()) == sorted(all_trees(4, False).tolist())


@pytest.mark.parametrize("multiroot", [False, True])
def test_samples_come_as_often_as_their_probability(multiroot):
    scores, draws = ragged([4], seed=3, forbidden=0.1) / 4, 20_000
    heads, of_tree = listed(scores[0], 4, multiroot)
    trees = DependencyCRF(scores.expand(draws, -1, -1), [4] * draws, multiroot)
    torch.manual_seed(0)
    drawn = trees.sample()
    counts = (drawn.argmax(2)[:, None, :5] == heads).all(2).sum(0)
    expected = draws * of_tree.softmax(0)
    assert counts.sum() == draws and len(heads) > 10
    assert ((counts - expected) ** 2 / expected).sum() < len(heads) + 4 * math.sqrt(2 * len(heads))
    torch.manual_seed(0)
    assert trees.sample().equal(drawn) and not trees.sample().equal(drawn)


def test_third_derivatives_with_several_roots():
    scores = ragged([3, 2]).nan_to_num(0, 0).clamp(max=9).requires_grad_()
    assert torch.autograd.gradgradcheck(
        lambda x: DependencyCRF(x, [3, 2], True).entropy, scores, fast_mode=True
    )


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_score_spoils_its_own_sentence_alone(bad):
    lengths = [9, 2, 3, 2, 2]
    scores = ragged(lengths).float()
    sound = DependencyCRF(scores.clone(), lengths)
    scores[2, 1, 2] = bad
    spoilt, rest = DependencyCRF(scores, lengths), [0, 1, 3, 4]
    assert spoilt.log_partition[2].isnan() and spoilt.marginals[2].isnan().any()
    close(spoilt.log_partition[rest], sound.log_partition[rest])
    close(spoilt.marginals[rest], sound.marginals[rest])


def test_an_arc_that_only_the_other_forbids_costs_infinity():
    scores = torch.zeros(2, 4, 4)
    others = scores.clone()
    others[0, 1, 2] = -math.inf
    assert DependencyCRF(scores).kl(DependencyCRF(others)).tolist() == [math.inf, 0]


def test_no_words_make_one_empty_tree_as_in_supar():
    assert DependencyCRF(torch.ones(1, 3, 3), [0]).log_prob(torch.zeros(1, 3)).item() == 0
    assert log_partition(torch.ones(1, 3, 3), [0]).item() == -math.inf


def everything(scores, lengths):
    trees = DependencyCRF(scores, lengths)
    floats = trees.log_prob(trees.argmax), trees.entropy, trees.marginals, trees.kmax(2)
    return sum(value.square().sum() for value in floats), trees.topk(2), trees.sample().sum()


@pytest.mark.parametrize(
    "habit", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)]
)
def test_modes_and_strides_change_nothing(habit):
    scores, lengths = ragged([5, 2, 4]).float(), torch.tensor([5, 2, 4])
    expected = everything(scores, lengths)
    packing._packings.cache_clear()
    with habit():
        strided = scores.permute(2, 1, 0).repeat(1, 1, 2).permute(2, 1, 0)[:3]
        close(everything(strided, lengths.repeat_interleave(2)[::2]), expected)
    everything(scores.requires_grad_(), lengths)[0].backward()  # on what that call cached
    assert scores.grad.isfinite().all()


def test_a_property_is_kept_but_not_across_grad_modes():
    scores = torch.randn(1, 4, 4, requires_grad=True)
    trees = DependencyCRF(scores)
    with torch.no_grad():
        assert not trees.log_partition.requires_grad
    assert trees.log_partition is trees.log_partition
    close(gradient(trees.log_partition.sum(), scores)[0], trees.marginals)


def test_it_compiles_to_one_graph():
    def loss(scores, lengths):
        trees = DependencyCRF(scores, lengths)
        return (trees.entropy - trees.log_prob(trees.argmax)).sum()

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for lengths in ([5, 2, 4], [3, 5, 1]):
        scores = ragged(lengths).requires_grad_()
        found, expected = (run(scores, torch.tensor(lengths)) for run in (compiled, loss))
        close(found, expected)
        close(*(torch.autograd.grad(result, scores) for result in (found, expected)))


def test_nothing_needs_the_host():
    scores = torch.empty(3, 6, 6, device="meta", requires_grad=True)
    everything(scores, torch.empty(3, dtype=torch.long, device="meta"))[0].backward()
    assert scores.grad.device.type == "meta"


def test_wrong_arguments_are_named():
    trees = DependencyCRF(torch.zeros(2, 4, 4))
    with pytest.raises(ValueError, match=r"heads must be \[2, 4\]"):
        trees.log_prob(torch.zeros(2, 3))
    with pytest.raises(ValueError, match="k must be at least 1"):
        trees.topk(0)
    with pytest.raises(ValueError, match="one shape"):
        trees.kl(DependencyCRF(torch.zeros(1, 4, 4)))


def test_a_head_past_the_sentences_end_is_no_arc():
    scores = torch.zeros(2, 5, 5)
    scores[:, :, 3:] = 50
    trees = DependencyCRF(scores, torch.tensor([2, 2]))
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


def test_an_empty_batch_gives_empty_results():
    scores = torch.zeros(0, 4, 4, requires_grad=True)
    trees = DependencyCRF(scores, torch.zeros(0, dtype=torch.long))
    totals = [trees.log_partition, trees.max, trees.entropy, trees.log_prob(trees.argmax)]
    assert {total.shape for total in [*totals, arcs.log_partition(scores, [])]} == {(0,)}
    assert (trees.marginals.shape, trees.sample().shape) == (scores.shape, scores.shape)
    assert (trees.topk(2).shape, arcs.best_heads(scores, []).shape) == ((0, 4, 2), (0, 4))
    assert torch.autograd.grad(sum(totals).sum(), scores)[0].shape == scores.shape
