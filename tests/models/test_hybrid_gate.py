"""Batches, single words and the whole vocabulary agree, whatever the gate's weights."""

import copy
import math
import random
from dataclasses import replace
from functools import cache

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from depngram_torch.corpus.vocabulary import BOS, EOS
from depngram_torch.models.hybrid import HybridModel
from depngram_torch.training.api import fit

chance = random.Random(0)
WORDS = [f"w{rank}" for rank in range(1, 40)]
TEXT = [
    chance.choices(WORDS, [1 / rank for rank in range(1, 40)], k=chance.randint(1, 9))
    for _ in range(300)
]
MODELS = {
    "words": ("hybrid", {"classes": (), "window": None}),
    "classes": ("hybrid", {"classes": (4, 9), "window": 3, "prune": (0, 0, 1)}),
    "neural": ("hybrid_neural", {"size": 8, "window": 3, "folds": 2}),
}


@cache
def trained(name):
    """In float32, whose rounding a large gate would magnify."""
    kind, keys = MODELS[name]
    return fit(TEXT, kind, iterations=1, device="cpu", data={"holdout": 0}, **keys).model


def with_random_gate(model, seed, spread):
    generator = torch.Generator().manual_seed(seed)
    if isinstance(model, HybridModel):
        weights = model.parameters.weights.clone()
        gate = model.terms.split_weights(weights)[1]
        gate.copy_((spread * torch.randn(gate.shape, generator=generator) / 2).sigmoid())
        parameters = replace(model.parameters, weights=weights)
        parts = model.settings, model.vocabulary, model.preprocessing, parameters, model.terms
        return HybridModel(*parts)
    model = copy.deepcopy(model)
    for weights in model.network.gate.parameters():
        weights.data = spread * torch.randn(weights.shape, generator=generator) / 3
    return model


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    spread=st.sampled_from([0.3, 3, 10, 30, 300]),
    seen=st.sampled_from(TEXT),
    unseen=st.lists(st.sampled_from([*WORDS, "unknown"]), max_size=5),
)
def test_the_three_paths_agree(name, seed, spread, seen, unseen):
    model, words = with_random_gate(trained(name), seed, spread), seen + unseen
    by_word, states = [], [model.start()]
    for word in [*words, "</s>"]:
        log_prob, state = model.advance(states[-1], word)
        by_word.append(log_prob)
        states.append(state)
    every = model.next_log_probs(states[:-1]).double()
    ids = [*map(model.vocabulary.id, words), EOS]
    # The network's logits are float32 sums of terms as large as `spread`.
    tolerance = 2e-4 + 2e-5 * spread * (name == "neural")

    assert math.isfinite(sum(by_word))
    in_batch = -math.log(2) * model.surprisals([words, words[:2]])[0]
    assert in_batch.tolist() == pytest.approx(by_word, abs=tolerance)
    assert every[range(len(ids)), ids].tolist() == pytest.approx(by_word, abs=tolerance)
    assert every.exp().sum(1).tolist() == pytest.approx([1] * len(ids), abs=1e-4)
    assert every[:, BOS].isneginf().all()
    for total in (float(model.log_probs([words])), model.score(words) * math.log(10)):
        assert total == pytest.approx(sum(by_word), abs=len(ids) * tolerance)
