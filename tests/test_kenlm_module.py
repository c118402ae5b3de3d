"""`import depngram_torch as kenlm`, beside the module that it stands in for."""

import copy
import os
import pickle
from itertools import product

import pytest

import depngram_torch
from tests.models.dependency_tools import DATA

ARPA = str(DATA / "arpa" / "zipf-pruned.arpa")


class Shouting(depngram_torch.Model):
    def __init__(self, path, bonus):
        self.bonus = bonus
        super().__init__(path)

    def score(self, sentence, **keys):
        return super().score(sentence.lower(), **keys) + self.bonus

    def perplexity(self, sentence):
        return depngram_torch.Model.perplexity(self, sentence.lower())


def test_every_public_name_of_kenlm_is_here(kenlm):
    for name in set(dir(kenlm)) - {"os"}:
        if not name.startswith("_"):
            ours = getattr(depngram_torch, name)
            ours = ours(ARPA) if name.endswith("Model") else ours
            wanted = [key for key in dir(getattr(kenlm, name)) if not key.startswith("_")]
            assert [key for key in wanted if not hasattr(ours, key)] == []
    for name in ("LAZY", "READ", "PARALLEL_READ"):
        assert getattr(depngram_torch.LoadMethod, name) == getattr(kenlm.LoadMethod, name)
    assert depngram_torch.Model(os.path.relpath(ARPA)).path == kenlm.Model(ARPA).path


def test_model_is_a_class_that_can_be_subclassed_and_pickled(tmp_path):
    config = depngram_torch.Config()
    config.load_method = depngram_torch.LoadMethod.LAZY
    plain, own = depngram_torch.LanguageModel(ARPA.encode(), config), Shouting(ARPA, 1)
    for model in (own, pickle.loads(pickle.dumps(own)), copy.deepcopy(own)):
        assert all(isinstance(model, c) for c in (Shouting, depngram_torch.Model))
        assert model.score("THE DOG") == plain.score("the dog") + 1
        assert model.perplexity("THE DOG") == plain.perplexity("the dog")
    depngram_torch.save(own, tmp_path)
    assert depngram_torch.Model(tmp_path).score("the dog") == plain.score("the dog")
    assert repr(plain) == "<Model from zipf-pruned.arpa>"


def test_model_opens_a_run_that_has_only_sentence_scores():
    run = DATA / "saved" / "format2" / "depngram"
    model = depngram_torch.Model(run)
    assert model.score("the dog") == depngram_torch.load(run).score("the dog")
    assert model.parse(["the dog"])[0].heads and not hasattr(model, "order")
    with pytest.raises(depngram_torch.UserError, match="word by word"):
        model.full_scores("the dog")


@pytest.mark.parametrize("name", ["absent.arpa", "tiny.txt"])
@pytest.mark.parametrize("error", [OSError, depngram_torch.UserError])
def test_what_cannot_be_read_raises_both_errors(name, error):
    with pytest.raises(error, match=name):
        depngram_torch.Model(DATA / name)


@pytest.mark.parametrize("kind", ["kneser_ney", "hybrid", "hybrid_neural"])
def test_states_are_ordered_and_a_blank_line_scores_its_end(kind):
    model = depngram_torch.Model(DATA / "saved" / "format2" / kind)
    start, *states = (depngram_torch.State() for _ in range(4))
    model.BeginSentenceWrite(start)
    for word, state in zip(["the", "a", "the"], states, strict=True):
        model.BaseScore(start, word, state)
    for first, second in product([start, *states, copy.deepcopy(start)], repeat=2):
        assert [first < second, first == second, first > second].count(True) == 1
        assert (first <= second) == (not first > second)
    end = model.BaseScore(start, "</s>", depngram_torch.State())
    assert [model.score(""), model.score(" \n"), model.score([])] == pytest.approx([end] * 3)
    assert model.log_probs([""]).isneginf().all()
