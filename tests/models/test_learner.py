"""The keys that a refused run is offered."""

import random

import pytest

from depngram_torch.corpus.dataset import DataSettings, build_dataset
from depngram_torch.models.registry import family
from depngram_torch.runtime.device import Runtime
from depngram_torch.training.memory_check import keys_that_fit

chance = random.Random(0)
TEXT = [list(map(str, chance.choices(range(500), k=chance.randint(2, 40)))) for _ in range(200)]


def learner_of(kind, keys):
    model, data = (
        {key.partition(".")[2]: value for key, value in keys.items() if key.startswith(section)}
        for section in ("model", "data")
    )
    dataset = build_dataset(TEXT, None, None, DataSettings(holdout=0, **data), None)
    return family(kind).learner(family(kind).settings(**model), dataset, Runtime())


@pytest.mark.parametrize("kind", ["depngram", "depngram_kn", "hybrid"])
@pytest.mark.parametrize("share", [0.7, 0.02])
def test_each_offer_makes_the_estimate_fit(kind, share):
    keys = {"model.order": 4}
    learner = learner_of(kind, keys)
    room = share * learner.memory().device
    for offer in keys_that_fit(learner, lambda other: other.memory().device < room).split(
        ", or else "
    ):
        typed = (word.split("=") for word in offer.split())
        added = {key: float(value) if "." in value else int(value) for key, value in typed}
        assert learner_of(kind, keys | added).memory().device < room


def test_nothing_is_offered_if_nothing_fits():
    assert keys_that_fit(learner_of("hybrid", {}), lambda other: False) is None
