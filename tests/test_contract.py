"""What every model promises."""

import csv
import inspect
import json
import math
import re
import shutil
from pathlib import Path

import conllu
import pytest
import torch

from depngram_torch import UserError, load
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.models.registry import KINDS, family
from depngram_torch.protocol.abilities import OWNERS
from depngram_torch.protocol.inspection import ListingDependents
from depngram_torch.protocol.model import TrainedModel
from depngram_torch.protocol.ngrams import Exporting
from depngram_torch.protocol.sampling import Sampling
from depngram_torch.protocol.trees import Linking, Parsing
from depngram_torch.scoring.kenlm_methods import KenlmMethods
from depngram_torch.scoring.word_by_word import WordByWord
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.monitor import Monitor
from tests.contract import DATA, RECURRING, SENTENCES, TREEBANK, train_tiny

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

    if json.loads((folder / "metrics.json").read_text())["curves"]:  # it has iterations to cut
        with monkeypatch.context() as patch:
            patch.setattr(Monitor, "end_iteration", interrupt)
            with pytest.raises(KeyboardInterrupt):
                train_tiny(model.kind, folder=tmp_path)
    train_tiny(model.kind, folder=tmp_path, resume=True)
    assert (tmp_path / "model.safetensors").read_bytes() == (
        folder / "model.safetensors"
    ).read_bytes()


def check_perplexity(model, out):
    report, read = json.loads(out), list(read_sentences(TREEBANK, model.preprocessing))
    nats = -float(model.log_probs(read).sum()) / sum(map(len, read))
    expected = math.exp(nats) if model.measure == "perplexity" else nats / math.log(2)
    assert (report[model.measure], report["sentences"]) == (pytest.approx(expected), len(read))


def check_score(model, out):
    expected = model.log_probs(SENTENCES).tolist()
    assert [float(line.split()[0]) for line in out.splitlines()] == pytest.approx(expected, 1e-4)


def check_parse(model, out):
    if isinstance(model, Parsing):
        heads = [[word["head"] for word in tree] for tree in conllu.parse(out)]
        assert heads == [tree.heads for tree in model.parse(KNOWN)]
        assert all(row.count(0) == 1 for row in heads)
    else:
        assert all(word in out for word in " ".join(KNOWN).split())


def check_attachment(model, out):
    report = json.loads(out)
    assert 0 < report["directed"] <= report["undirected"] <= 1


def check_inspect(_, out):
    assert "dog" in out and re.search(r"0\.\d\d", out)


def check_sample(model, out):
    assert len(out.splitlines()) == 2
    assert model.log_probs(out.splitlines()).isfinite().all()


def check_surprisal(model, out):
    bits = [float(row["bits"]) for row in csv.DictReader(out.splitlines(), delimiter="\t")]
    assert sum(bits) * math.log(2) == pytest.approx(-float(model.log_probs(SENTENCES).sum()), 1e-3)


def check_predict(model, out):
    rows = list(csv.DictReader(out.splitlines(), delimiter="\t"))
    expected = [word for prefix in KNOWN for word, _ in model.predict(prefix, 2)]
    assert [row["word"] for row in rows] == expected


def check_rescore(model, out):
    assert json.loads(out)["text"] == SENTENCES[model.log_probs(SENTENCES).argmax()]


def check_pairs(model, out):
    good, bad = model.log_probs(KNOWN).tolist()
    assert json.loads(out)["accuracy"] == (good > bad) + (good == bad) / 2


def check_expressions(model, out):
    rows = csv.DictReader(out.splitlines(), delimiter="\t")
    expected = [("the old", "5")] * (model.kind != "pdg")  # which parses no unseen word
    assert [(row["expression"], row["count"]) for row in rows] == expected


def check_export(model, out):
    Path("exported.arpa").write_text(out)
    first = load("exported.arpa").score("the", eos=False)
    assert first == pytest.approx(model.score("the", eos=False), 1e-5)


KNOWN = [SENTENCES[0], SENTENCES[2]]
TASKS = {  # the keys of each, the abilities that allow it, and the check of what it prints
    "perplexity": (f"input={TREEBANK}", TrainedModel, check_perplexity),
    "score": ("input=text.txt", TrainedModel, check_score),
    "pairs": ("input=pairs.jsonl good=good bad=bad", TrainedModel, check_pairs),
    "rescore": ("input=lists.jsonl lm_weight=1 output=-", TrainedModel, check_rescore),
    "parse": ("input=known.txt", (Parsing, Linking), check_parse),
    "attachment": (f"input={TREEBANK}", Parsing, check_attachment),
    "expressions": ("input=recurring.txt", Parsing, check_expressions),
    "inspect": ("head=dog", ListingDependents, check_inspect),
    "sample": ("count=2", Sampling, check_sample),
    "surprisal": ("input=text.txt", WordByWord, check_surprisal),
    "predict": ("input=known.txt top=2", WordByWord, check_predict),
    "export": ("", Exporting, check_export),
    "convert": ("input=lists.jsonl", (), None),  # this treebank has no readings
}


@pytest.mark.parametrize("task", TASKS)
def test_each_task_works_or_says_why_not(run, task, evaluate_cli):
    (folder, model), (keys, abilities, check) = run, TASKS[task]
    hypotheses = [{"text": text, "score": -1.0} for text in SENTENCES]
    Path("lists.jsonl").write_text(json.dumps({"id": 1, "ref": "stop", "hyps": hypotheses}))
    Path("pairs.jsonl").write_text(json.dumps(dict(zip(["good", "bad"], KNOWN, strict=True))))
    Path("text.txt").write_text("\n".join(SENTENCES))
    Path("recurring.txt").write_text("\n".join(RECURRING))
    Path("known.txt").write_text("\n".join(KNOWN))
    finished = evaluate_cli(f"checkpoint={folder}", f"task={task}", *keys.split())
    if isinstance(model, abilities):
        assert finished.status == 0, finished.err
        check(model, finished.out)
    else:
        assert len(finished.refusal.splitlines()) == 1


def test_a_model_has_only_the_names_of_its_own_abilities(run):
    _, model = run
    names = {name for name, _ in inspect.getmembers(model)}
    for name, ability in OWNERS.items():
        assert (name in names) == isinstance(model, ability), name
        if not isinstance(model, ability):
            with pytest.raises(UserError, match=f"The {model.kind} model"):
                getattr(model, name)()
    assert hasattr(model, "order") == isinstance(model, KenlmMethods)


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
