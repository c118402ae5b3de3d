"""What every model promises."""

import json
import math
import shutil

import pytest
import torch

from depngram_torch import load
from depngram_torch.models.registry import KINDS, family
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.monitor import Monitor
from tests.contract import DATA, SENTENCES, TREEBANK, train_tiny

each_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture(scope="module", params=KINDS)
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    return folder, train_tiny(request.param, folder=folder).model


def test_a_moved_model_gives_the_same_scores(run, tmp_path):
    folder, model = run
    shutil.copytree(folder, tmp_path / "moved")
    loaded = load(tmp_path / "moved", device="cpu")
    torch.testing.assert_close(loaded.log_probs(SENTENCES), model.log_probs(SENTENCES))
    assert loaded.score(SENTENCES[0]) == pytest.approx(model.log_probs(SENTENCES)[0] / math.log(10))


def test_a_sentence_scores_the_same_alone_and_in_any_batch(run):
    _, model = run
    alone = torch.cat([model.log_probs([sentence]) for sentence in SENTENCES])
    together = model.log_probs(["", *SENTENCES[::-1], "the old dog sees the old cat"])
    assert together[0] == -math.inf
    torch.testing.assert_close(together[1:-1].flip(0), alone, rtol=1e-5, atol=1e-5)
    assert len(model.log_probs([])) == 0


def test_unseen_words_score_finitely_in_every_smoothed_model(run):
    _, model = run
    scores = model.log_probs(["zebra", "mat the zebra quagga on"])
    assert scores.isfinite().tolist() == [model.kind != "pdg"] * 2


def test_a_run_cut_short_resumes_to_the_same_bytes(run, tmp_path, monkeypatch):
    folder, model = run
    ended = Monitor.end_iteration

    def interrupt(monitor, history, scalars):
        if history.done == 2:
            raise KeyboardInterrupt
        ended(monitor, history, scalars)

    if model.kind != "kneser_ney":  # which has no iterations to cut
        with monkeypatch.context() as patch:
            patch.setattr(Monitor, "end_iteration", interrupt)
            with pytest.raises(KeyboardInterrupt):
                train_tiny(model.kind, folder=tmp_path)
    train_tiny(model.kind, folder=tmp_path, resume=True)
    assert (tmp_path / "model.safetensors").read_bytes() == (
        folder / "model.safetensors"
    ).read_bytes()


WHOLE_SENTENCES = " ".join(set(KINDS) - {"kneser_ney", "hybrid", "hybrid_neural"})
TASKS = {  # the keys of each, and the models that cannot do it
    "perplexity": ([f"input={TREEBANK}"], ""),
    "score": ([f"input={TREEBANK}"], ""),
    "parse": ([f"input={TREEBANK}", "format=html"], "kneser_ney"),
    "attachment": ([f"input={TREEBANK}"], "kneser_ney headword"),
    "inspect": (["head=dog"], "kneser_ney hybrid_neural headword arc_standard"),
    "sample": (["count=2"], "pdg headword dmv"),
    "surprisal": ([f"input={TREEBANK}"], WHOLE_SENTENCES),
    "predict": ([f"input={TREEBANK}", "top=2"], WHOLE_SENTENCES),
    "rescore": (["input=lists.jsonl", "lm_weight=1"], ""),
    "convert": (["input=lists.jsonl"], " ".join(KINDS)),  # this treebank has no readings
    "export": ([], " ".join(set(KINDS) - {"kneser_ney"})),
}


@pytest.mark.parametrize("task", TASKS)
def test_each_task_works_or_says_why_not(run, task, evaluate_cli, tmp_path):
    (folder, model), (keys, unable) = run, TASKS[task]
    hypotheses = [{"text": text, "score": -1.0} for text in SENTENCES]
    (tmp_path / "lists.jsonl").write_text(json.dumps({"id": 1, "ref": "stop", "hyps": hypotheses}))
    finished = evaluate_cli(f"checkpoint={folder}", f"task={task}", *keys)
    if model.kind in unable.split():
        assert len(finished.refusal.splitlines()) == 1
    else:
        assert finished.status == 0, finished.err
        assert finished.out


@each_kind
@pytest.mark.parametrize(
    "lines", [["a b c", "b a", "c"], ["a b", "b a", "a a"], ["a", "b", "a"]], ids=str
)
def test_three_sentences_train(kind, lines):
    sentences = [
        Sentence(
            words,
            words,
            tags=["DET" if word == "a" else "NOUN" for word in words],
            heads=[*range(len(words))],
            labels=["dep"] * len(words),
        )
        for words in map(str.split, lines)
    ]
    model = train_tiny(kind, sentences, iterations=1).model
    assert model.log_probs(lines).isfinite().all()


@pytest.mark.parametrize(
    "folder", sorted(DATA.glob("saved/*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)
def test_released_models_still_open(folder):
    expected = json.loads((folder / "scores.json").read_text())
    scores = load(folder, device="cpu").log_probs(list(expected))
    assert scores.tolist() == pytest.approx([float(score) for score in expected.values()], rel=1e-4)


@each_kind
def test_each_kind_has_a_released_model(kind):
    assert load(max(DATA.glob(f"saved/*/{kind}"))).__class__ is family(kind).model


@each_kind
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_trains_and_scores_as_the_cpu_does(kind, tmp_path):
    model = train_tiny(kind, device="cuda", folder=tmp_path).model
    on_cpu = load(tmp_path, device="cpu").log_probs(SENTENCES)
    torch.testing.assert_close(model.log_probs(SENTENCES), on_cpu, rtol=1e-4, atol=1e-4)
