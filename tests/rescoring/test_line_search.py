import pytest
import torch

from depngram_torch.rescoring.line_search import fewest_errors


def problem(seed, size):
    generator = torch.Generator().manual_seed(seed)
    draw = torch.randn(60, 6, size + 2, generator=generator, dtype=torch.float64)
    own, noise, features = draw[..., 0], draw[..., 1], draw[..., 2:]
    truth = own + features @ torch.tensor([0.7, -2.0], dtype=torch.float64)[:size]
    own[::3, 4:] = -torch.inf
    return own, features, truth, noise


def total(own, features, errors, weights):
    return int(errors.gather(1, (own + features @ weights).argmax(1, keepdim=True)).sum())


@pytest.mark.parametrize("seed", range(4))
def test_no_point_of_a_fine_grid_beats_one_tuned_weight(seed):
    own, features, truth, noise = problem(seed, 1)
    features, errors = features.round(), (5 - truth + noise).round().long()  # with parallel lines
    grid = torch.linspace(-5, 5, 1001, dtype=torch.float64)[:, None]
    best = min(total(own, features, errors, weights) for weights in grid)
    assert total(own, features, errors, fewest_errors(own, features, errors)) <= best


@pytest.mark.parametrize("scale", [1, 1000])
def test_planted_weights_are_found_in_any_units(scale):
    own, features, truth, _ = problem(0, 2)
    errors = truth.argsort(1, descending=True).argsort(1)
    found = fewest_errors(own * scale, features, errors) / scale
    assert found.tolist() == pytest.approx([0.7, -2.0], rel=0.25)


def test_weights_stay_zero_where_nothing_can_be_gained():
    own, features, _, _ = problem(0, 2)
    assert fewest_errors(own, features, torch.ones(60, 6, dtype=torch.long)).tolist() == [0, 0]
    assert fewest_errors(own[:, :1], features[:, :1], torch.ones(60, 1).long()).tolist() == [0, 0]
