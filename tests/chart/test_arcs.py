import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.chart import best_heads, log_partition, marginals
from tests import enumeration


def random_scores(sentences, words, **options):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(sentences, words + 1, words + 1, generator=generator, **options)


@st.composite
def problems(draw):
    size = draw(st.integers(2, 6))
    value = st.sampled_from([0.0, 1.0, -math.inf]) | st.floats(-30, 30)
    cells = draw(st.lists(value, min_size=size * size, max_size=size * size))
    return torch.tensor(cells, dtype=torch.float64).view(size, size), draw(st.integers(1, size - 1))


@settings(max_examples=150)
@given(problems())
def test_all_three_match_enumeration(problem):
    scores, length = problem
    listed, words = enumeration.trees(length), torch.arange(1, length + 1)
    of_tree = torch.stack([scores[words, list(heads)].sum() for heads in listed])
    expected = torch.zeros_like(scores)
    for heads, share in zip(listed, of_tree.softmax(0).nan_to_num(), strict=True):
        expected[words, list(heads)] += share

    torch.testing.assert_close(log_partition(scores[None], [length])[0], of_tree.logsumexp(0))
    torch.testing.assert_close(marginals(scores[None], [length])[0], expected)
    heads = best_heads(scores[None], [length])[0].tolist()
    assert not any([heads[0], *heads[length + 1 :]])
    if of_tree.max() > -math.inf:
        torch.testing.assert_close(
            of_tree[listed.index(tuple(heads[1 : length + 1]))], of_tree.max()
        )
    else:
        assert not any(heads)


def test_padding_may_hold_anything_and_is_not_changed():
    scores = random_scores(2, 6)
    alone = marginals(scores[:1, :4, :4], [3])[0]
    scores[0, 4:], scores[0, :, 4:] = math.nan, math.inf
    before = scores.clone()
    padded = marginals(scores, [3, 6])[0]
    torch.testing.assert_close(padded, torch.nn.functional.pad(alone, (0, 3, 0, 3)))
    torch.testing.assert_close(scores, before, equal_nan=True, rtol=0, atol=0)


def test_derivatives_match_finite_differences():
    scores = random_scores(2, 3, dtype=torch.float64).requires_grad_()
    for function in (log_partition, marginals):
        assert torch.autograd.gradcheck(lambda x, f=function: f(x, [3, 2]), scores, fast_mode=True)
        assert torch.autograd.gradgradcheck(
            lambda x, f=function: f(x, [3, 2]), scores, fast_mode=True
        )


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_batch_split_over_threads_gives_each_sentence_its_own_answer(mode, two_threads):
    lengths = torch.arange(300) % 7 + 1
    with mode():
        scores = random_scores(300, 7)
        for function in (log_partition, marginals, best_heads):
            together = function(scores, lengths)
            for row in (0, 149, 150, 299):
                torch.testing.assert_close(
                    together[row], function(scores[row, None], lengths[row, None])[0]
                )
    assert torch.get_num_threads() == 2


@pytest.fixture
def two_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(threads)


def test_half_precision_is_summed_in_single():
    scores = random_scores(2, 5).bfloat16().requires_grad_()
    totals = log_partition(scores, [5, 4])
    totals.sum().backward()
    torch.testing.assert_close(totals, log_partition(scores.float(), [5, 4]))
    torch.testing.assert_close(scores.grad, marginals(scores.float(), [5, 4]).bfloat16())


@pytest.mark.parametrize(
    ("shape", "lengths", "message"),
    [
        ((2, 4, 3), [1, 1], "scores must be"),
        ((2, 4, 4), [1], "lengths must be"),
        ((1, 4, 4), [4], "at most 3"),
    ],
)
def test_wrong_shapes_are_named(shape, lengths, message):
    with pytest.raises(ValueError, match=message):
        log_partition(torch.zeros(shape), lengths)


def test_nothing_needs_the_host():
    scores = torch.empty(3, 6, 6, device="meta", requires_grad=True)
    lengths = torch.empty(3, dtype=torch.long, device="meta")
    log_partition(scores, lengths).sum().backward()
    assert (scores.grad.shape, scores.grad.device.type) == (scores.shape, "meta")
    assert best_heads(scores, lengths).shape == (3, 6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu():
    scores, lengths = random_scores(9, 12), torch.arange(4, 13)
    for function in (log_partition, marginals, best_heads):
        torch.testing.assert_close(
            function(scores.cuda(), lengths.cuda()).cpu(), function(scores, lengths)
        )
