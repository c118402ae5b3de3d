"""CUDA against the CPU. Without a GPU, test_stand_in.py runs this file on the stand-in."""

import gc
import json
import re
import sys
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import pytest
import torch
from torch.utils._python_dispatch import _disable_current_modes as without_stand_in

from depngram_torch import UserError, load
from depngram_torch.cli.catalogue import TASKS, task_module
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.models.registry import KINDS, family
from depngram_torch.protocol.trees import Linking, Parsing
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.settings import from_mapping
from depngram_torch.tasks.request import Request
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.training.api import fit
from depngram_torch.training.monitor import Monitor
from tests.contract import RECURRING, SENTENCES, SETTINGS, TREEBANK

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

card = getattr(sys.modules.get("tests.gpu.stand_in"), "card", None)
needs_stand_in = pytest.mark.skipif(card is None, reason="needs the stand-in's counts")

# Each word is its own reading, so that task=convert has something to convert.
TEXT = [replace(s, readings=s.words) for s in read_sentences(TREEBANK, Preprocessing())]
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[+-]\d+)?)")
TASK_KEYS = {  # any other task reads the treebank
    "inspect": {"head": "dog"},
    "sample": {"count": 2},
    "export": {},
    "expressions": {"input": "recurring.txt"},
    "rescore": {"input": "lists.jsonl", "tune": "lists.jsonl"},
}


def train(kind, device, text=TEXT, **keys):
    data = {"holdout": 0, "tune_on_repeats": True}
    keys = {"iterations": 1, "data": data} | SETTINGS.get(kind, {}) | keys
    if family(kind).settings.default_text == "trees":
        keys["treebank"] = text
    if kind in ("depngram_kn", "hybrid") and text is TEXT:
        keys |= {"folds": 2}  # only for speed
    if (
        kind in ("hybrid_neural", "syntactic") and card is None
    ):  # a real card draws other random numbers
        keys |= {"learning_rate": 1e-9}
    if device == "cuda":
        return fit(text, kind, dev=text[:1], device=device, **keys)
    with without_stand_in():  # which would only slow it down
        return fit(text, kind, dev=text[:1], device=device, **keys)


@pytest.fixture(scope="module", params=KINDS)
def run(request, tmp_path_factory):
    """A model that was trained on the card, its folder, and the operations that it needed."""
    folder = tmp_path_factory.mktemp(request.param)
    if card:
        card.reset()
    outcome = train(request.param, "cuda", folder=folder)
    return outcome, folder, card and (card.launches.total(), card.nondeterministic.copy())


def test_training_gives_the_cpus_model(run):
    on_card, folder, _ = run
    on_cpu = train(on_card.model.kind, "cpu")
    dev = f"dev_{on_cpu.model.measure}"
    assert on_card.metrics[dev] == pytest.approx(on_cpu.metrics[dev], rel=1e-3)
    for model in (on_card.model, load(folder, "cpu")):
        scores = model.log_probs(SENTENCES)
        torch.testing.assert_close(scores, on_cpu.model.log_probs(SENTENCES), rtol=1e-3, atol=1e-3)


@needs_stand_in
def test_training_uses_the_card_and_could_be_deterministic(run):
    launches, nondeterministic = run[2]
    # A model with none of these may be a single count, as is CONTRIBUTING's.
    assert launches > (100 if isinstance(run[0].model, Parsing | Linking | WordByWord) else 10)
    assert not nondeterministic


def outcome_of(task, folder, device, capsys):
    """What the task prints, or its refusal, as its words and its numbers."""
    keys, module = dict(TASK_KEYS.get(task, {"input": TREEBANK})), task_module(task)
    shared = {"checkpoint": folder, "device": device, "input": keys.pop("input", None)}
    try:
        module.run(from_mapping(module.Options, keys), from_mapping(Request, shared))
        text = capsys.readouterr().out
    except UserError as error:
        text = str(error)
    parts = NUMBER.split(text)
    return parts[::2], list(map(float, parts[1::2]))


@pytest.mark.parametrize("task", TASKS)
def test_each_task_gives_the_cpus_output(run, task, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hypotheses = [{"text": text, "score": -1.0} for text in SENTENCES]
    (tmp_path / "lists.jsonl").write_text(json.dumps({"id": 1, "ref": "stop", "hyps": hypotheses}))
    (tmp_path / "recurring.txt").write_text("\n".join(RECURRING))
    words, numbers = outcome_of(task, run[1], "cuda", capsys)
    if task != "sample" or card:  # a real card draws other random numbers
        with without_stand_in():
            expected = outcome_of(task, run[1], "cpu", capsys)
        assert words == expected[0]
        assert numbers == pytest.approx(expected[1], rel=2e-3, abs=2e-3)
    assert words[0] or numbers


def test_a_deterministic_run_resumes_to_the_same_bytes(tmp_path):
    def result(name, **keys):
        train("pdg", "cuda", TEXT * 20, iterations=3, folder=tmp_path / name, **keys)
        return (tmp_path / name / "model.safetensors").read_bytes()

    cut = patch.object(Monitor, "end_iteration", side_effect=[None, KeyboardInterrupt])
    with cut, pytest.raises(KeyboardInterrupt):
        result("cut", deterministic=True)
    assert result("cut", deterministic=True, resume=True) == result("whole", deterministic=True)
    assert not torch.are_deterministic_algorithms_enabled()


@contextmanager
def room_for(size):
    card.reset(size)
    try:
        yield
    finally:
        card.reset()


@needs_stand_in
@pytest.mark.parametrize("kind", ["depngram", "depngram_kn", "hybrid"])
def test_a_run_finishes_on_a_card_with_40_per_cent_of_its_peak(kind):
    """The model is tiny, so the batches fill the card."""
    lines = [
        "the old dog sees a cat on the red mat",
        "a young cat sleeps on the mat by the door",
        "dogs bark at the cat that sleeps on a mat",
        "the cat sees the old dog by a red door",
    ]
    keys = {"text": lines * 256} | ({"classes": [3]} if kind == "hybrid" else {"order": 2})
    gc.collect()
    with room_for(16e9):
        held = card.live
        roomy = train(kind, "cuda", **keys).metrics["dev_perplexity"]
        peak = card.peak - held
    gc.collect()
    with room_for(0.4 * peak - (card.live - held)):  # cached plans count against it
        cramped = train(kind, "cuda", **keys).metrics["dev_perplexity"]
    assert cramped == pytest.approx(roomy, rel=1e-3)
