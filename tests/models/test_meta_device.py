"""The `meta` device holds no values, so these fail if a batch's work reads one on the host."""

import pytest
import torch

from depngram_torch.chart.planned.executor import log_totals
from depngram_torch.corpus.dataset import DataSettings, build_dataset
from depngram_torch.counts.table import CountTable
from depngram_torch.em.factors import ngram_factors
from depngram_torch.models.depngram import DepngramSettings
from depngram_torch.models.registry import family
from depngram_torch.runtime.device import Runtime
from tests.models.dependency_tools import SENTENCES, TINY, trained

META = torch.device("meta")


def moved(tensors):
    return {name: t if name.endswith("base") else t.to(META) for name, t in tensors.items()}


def stage_on_cpu(kind):
    classes, data = family(kind), build_dataset(TINY, None, None, DataSettings(holdout=0), None)
    settings = classes.settings(**{"classes": ()} if kind == "hybrid" else {})
    return classes.learner(settings, data, Runtime()).stage([], 1)


def test_plain_em_runs_on_the_meta_device():
    em = stage_on_cpu("depngram").em
    probs, seen = em.m_step(em.start_counts())
    em.shard.keys, em.runtime = em.shard.keys.to(META), Runtime(META)
    em.factors = lambda batch: ngram_factors(DepngramSettings().grammar(batch.length), META)
    log_likelihood, counts = em.e_step(probs.to(META))
    assert (log_likelihood.device, counts.device) == (META, META)
    assert [tensor.shape for tensor in em.m_step(counts)] == [probs.shape, seen.shape]


@pytest.mark.parametrize("kind", ["depngram_kn", "hybrid"])
def test_the_cross_validated_e_step_runs_on_the_meta_device(kind):
    stage = stage_on_cpu(kind)
    state = moved(stage.start())
    stage.table = CountTable.from_tensors(moved(stage.table.tensors("")), "")
    stage.runtime, stage.floor = Runtime(META), stage.floor.to(META)
    log_likelihood, sums = stage.e_step(state, 0)
    assert {tensor.device for tensor in (log_likelihood, *sums.flat())} == {META}


@pytest.mark.parametrize("kind", ["depngram", "depngram_kn"])
def test_scoring_runs_on_the_meta_device(kind):
    model = trained(kind, order=3, direction="both")
    parameters = type(model.parameters).from_tensors(moved(model.tensors()))
    on_meta = type(model)(model.settings, model.vocabulary, model.preprocessing, parameters)
    for batch in on_meta.batches(model.vocabulary.encode([s.split() for s in SENTENCES])):
        factors, rows = on_meta.chart_input(batch.to(META))
        assert log_totals(factors.plan, rows, batch.lengths.to(META)).shape == batch.rows.shape
