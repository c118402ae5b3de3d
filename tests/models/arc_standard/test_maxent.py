"""The sparse classifier against a dense one under autograd."""

import math

import torch
from torch.testing import assert_close

from depngram_torch.models.arc_standard import maxent
from depngram_torch.models.arc_standard.maxent import Choices, Objective, WeightIndex

FEATURES, CLASSES, SIGMA = 63, 4, 0.7


def dense_loss(index, choices, weights):
    table = weights.new_zeros(FEATURES * CLASSES)
    table = table.index_put((index.pairs,), weights[index.dense_size :]).view(FEATURES, CLASSES)
    table = table.index_put((index.frequent,), index.dense(weights)[1:])
    scores = table[choices.features].sum(1).masked_fill(~choices.allowed, -math.inf)
    loss = torch.nn.functional.cross_entropy(scores, choices.outcomes, reduction="sum")
    return loss + weights.square().sum() / (2 * SIGMA**2)


def test_value_gradient_and_optimum(monkeypatch):
    monkeypatch.setattr(maxent, "CHUNK", 128)
    generator = torch.Generator().manual_seed(0)
    columns = [torch.randint(*span, (300,), generator=generator) for span in ((0, 3), (3, 63))]
    outcomes = torch.randint(CLASSES, (300,), generator=generator)
    allowed = torch.rand((300, CLASSES), generator=generator) < 0.8
    allowed.scatter_(1, outcomes[:, None], True)
    choices = Choices(torch.stack(columns, 1).int(), outcomes, allowed)
    index = WeightIndex.observe(choices.features, outcomes, FEATURES, CLASSES)
    assert len(index.frequent) == 3
    sparse = Objective(index, choices, SIGMA)

    def by_autograd(weights):
        loss = dense_loss(index, choices, weights.requires_grad_())
        return loss.detach(), torch.autograd.grad(loss, weights)[0]

    weights = torch.randn(len(index), dtype=torch.float64, generator=generator)
    weights[:CLASSES] = 0
    assert_close(sparse.evaluate(weights), by_autograd(weights.clone()))
    prior = weights.square().sum() / (2 * SIGMA**2)
    assert math.isclose(sparse.log_likelihood(weights), prior - dense_loss(index, choices, weights))
    assert by_autograd(sparse.minimise(weights, 100))[1].abs().max() < 1e-3
