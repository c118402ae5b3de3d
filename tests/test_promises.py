"""What was released keeps working: unfinished runs, Python names, and the commands' keys."""

import inspect
import json
import re
import shutil
import tarfile
from dataclasses import fields
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch
import yaml
from torch.nn.utils import vector_to_parameters

import depngram_torch
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.models.hybrid_neural.model import network_tensors
from depngram_torch.models.registry import family
from depngram_torch.settings import CONFIGS, flatten
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.training.api import fit
from tests.cut_runs import tuning_by

ARCHIVES = sorted((Path(__file__).parent / "data" / "cut").glob("*.tar.xz"))


def cut_runs():
    for path in ARCHIVES:
        with tarfile.open(path) as archive:
            kinds = [Path(name).stem for name in archive.getnames() if "/" not in name]
        version = path.name.partition(".")[0]
        for way in ["command", "fit"] if version == "format1" else ["command"]:
            for kind in sorted({*kinds} - {"tiny"}):
                yield pytest.param(path, kind, way, id=f"{version}-{kind}-{way}")


@pytest.mark.parametrize(("path", "kind", "way"), list(cut_runs()))
def test_a_released_run_resumes_to_its_unbroken_result(path, kind, way, train_cli):
    with tarfile.open(path) as archive:
        for member in archive:
            if member.isfile() and re.match(rf"{kind}[./]|tiny", member.name):
                Path(member.name).parent.mkdir(parents=True, exist_ok=True)
                with Path(member.name).open("wb") as copy:
                    shutil.copyfileobj(archive.extractfile(member), copy)
    with Path(kind, ".hydra/overrides.yaml").open("a") as overrides:
        overrides.write("- data.revision=3\n")  # a key that a user could type until format 4
    unbroken = json.loads(Path(f"{kind}.json").read_text())
    begun = json.loads(Path(kind, "state/progress.json").read_text())["stages"][0]

    released = json.loads(path.with_suffix("").with_suffix(".json").read_text())[kind]

    def tune_as_released(tune, log_probs, batches, start, words, runtime, *limits):
        """On 37 words, rounding decides where L-BFGS stops, and so it differs between CPUs."""
        weights = start.new_tensor(released.pop(0), dtype=torch.float64)
        perplexity = tune(log_probs, batches, weights, words, runtime, 0)[1]
        todays = tune(log_probs, batches, start, words, runtime, *limits)[1]
        assert todays == pytest.approx(perplexity, rel=1e-3)
        return weights, perplexity

    def tune_gate_as_released(tune, network, dev):
        """Format 2's tuner made whole steps of rounding errors, which differ between CPUs."""

        def nats_a_word():
            rows = [network.mix(batch, *network.predict(batch)) for batch in dev]
            total = sum(map(network.log_likelihood, dev, rows))
            return float(total.detach() / sum(batch.lengths.sum() for batch in dev))

        tune(network, dev)
        todays = nats_a_word()
        vector_to_parameters(torch.tensor(released.pop(0)), network.gate.parameters())
        assert todays == pytest.approx(nats_a_word(), abs=1e-3)
        return network_tensors(network)

    with tuning_by(tune_as_released, tune_gate_as_released):
        if way == "fit":
            text = list(read_sentences("tiny.conllu", Preprocessing()))
            options = {"data": {"holdout": 0}, "device": "cpu", **unbroken["keys"]}
            fit(text, kind, dev=text, folder=kind, resume=True, **options)
        else:
            finished = train_cli(f"resume={kind}")
            assert finished.status == 0, finished.err
    assert not released

    metrics = json.loads(Path(kind, "metrics.json").read_text())
    for split in ("train", "dev"):  # to the last bit, or the run has started again
        assert metrics["curves"][begun["name"]][split][: len(begun[split])] == begun[split]
    assert metrics["chosen_iterations"] == unbroken["chosen_iterations"]
    found = flatten(metrics["curves"])
    for name, curve in flatten(unbroken["curves"]).items():
        if any(curve):
            assert found[name] == pytest.approx(curve, rel=1e-4), name
    scores = depngram_torch.load(kind, "cpu").log_probs(list(unbroken["scores"])).tolist()
    assert scores == pytest.approx(list(map(float, unbroken["scores"].values())), rel=1e-4)


TRAINING = "sentences model='depngram' dev=None test=None iterations=None"
SCORING = "sentence bos=True eos=True"
CALLS = {  # the arguments in their order, with their defaults; those after * are given by name
    ":train": TRAINING,
    "training.api:fit": f"{TRAINING} * data=None folder=None resume=False overwrite=False "
    "check_memory=True length_limit=None device='auto' dtype='float32' seed=0 deterministic=False",
    ":load": "path device='auto' encoding=None",
    ":save": "model folder",
    ":Model": "path",
    ":State": "",
    "text.sentence:Tree": "words heads log_prob sentence_log_prob link_probs=None posteriors=None "
    "labels=None tags=None number=None classes=None",
    "decoders:pyctcdecode_decoder": "model labels alpha=0.5 beta=1.5 unk_score_offset=-10.0 "
    "lm_score_boundary=True match_case=True",
    "decoders:FlashlightLM.__init__": "self model word_dict match_case=True",
    "chart:log_partition": "scores lengths",
    "chart:marginals": "scores lengths",
    "chart:best_heads": "scores lengths",
    "chart:DependencyCRF": "scores lens=None multiroot=False",
    "chart:DependencyCRF.cross_entropy": "self other",
    "chart:DependencyCRF.kl": "self other",
    "chart:DependencyCRF.kmax": "self k",
    "chart:DependencyCRF.topk": "self k",
    "chart:DependencyCRF.sample": "self",
    "chart:DependencyCRF.score": "self value partial=False",
    "chart:DependencyCRF.log_prob": "self value partial=False",
}
WORD_BY_WORD = "kneser_ney hybrid hybrid_neural"
CHARTS = "depngram depngram_kn pdg dmv hybrid hybrid_neural"
METHODS = {  # the arguments, and the released models that have it
    "log_probs": ("sentences", f"{CHARTS} kneser_ney headword arc_standard"),
    "score": (SCORING, f"{CHARTS} kneser_ney headword arc_standard"),
    "parse": ("sentences decode=None", f"{CHARTS} arc_standard"),
    "best_parses": ("sentences top", CHARTS),
    "sample_parses": ("sentences count seed=0", CHARTS),
    "sample": ("count seed=0 max_length=100", f"{WORD_BY_WORD} depngram depngram_kn arc_standard"),
    "surprisals": ("sentences", WORD_BY_WORD),
    "predict": ("prefix top=10", WORD_BY_WORD),
    "start": ("bos=True", WORD_BY_WORD),
    "advance": ("state word", WORD_BY_WORD),
    "finish": ("state", WORD_BY_WORD),
    "next_log_probs": ("states", WORD_BY_WORD),
    "full_scores": (SCORING, WORD_BY_WORD),
    "perplexity": ("sentence", WORD_BY_WORD),
    "BeginSentenceWrite": ("state", WORD_BY_WORD),
    "NullContextWrite": ("state", WORD_BY_WORD),
    "BaseScore": ("in_state word out_state", WORD_BY_WORD),
    "BaseFullScore": ("in_state word out_state", WORD_BY_WORD),
}


def assert_takes(function, arguments):
    signature = inspect.signature(function)
    found = [str(p.replace(annotation=p.empty)) for p in signature.parameters.values()]
    by_position, _, by_name = (part.split() for part in arguments.partition("*"))
    assert found[: len(by_position)] == by_position
    assert set(by_name) <= set(found)
    signature.bind(*by_position)  # no new argument is required


@pytest.mark.parametrize("name", CALLS)
def test_released_calls_keep_their_arguments(name):
    assert_takes(resolve_name(f"depngram_torch.{name}".replace(".:", ":")), CALLS[name])


@pytest.mark.parametrize("name", METHODS)
def test_released_models_keep_their_methods(name):
    arguments, kinds = METHODS[name]
    for kind in kinds.split():
        assert_takes(getattr(family(kind).model, name), f"self {arguments}")


def test_released_properties_stay():
    crf = resolve_name("depngram_torch.chart:DependencyCRF")
    names = ["log_partition", "marginals", "max", "argmax", "mode", "entropy"]
    assert all(isinstance(getattr(crf, name), property) for name in names)


def test_released_results_keep_their_names(tmp_path):
    text = ["the dog barks", ["dogs", "bark"]]
    outcome = fit(text, dev=text, test=text, iterations=1, folder=tmp_path)
    sizes = "perplexity perplexity_with_eos sentences words oov oov_rate"
    assert outcome.metrics.keys() >= {
        *(f"{split}_{name}" for split in ("dev", "test") for name in sizes.split()),
        *("train_perplexity", "train_sentences", "train_words", "skipped_sentences"),
        *("chosen_iterations", "curves", "weights", "parameters", "seconds", "peak_memory_bytes"),
        *("vocabulary_size", "vocabulary_checksum", "test_checksum"),
    }
    files = "model.json vocabulary.json model.safetensors metrics.json test.jsonl run.json events.*"
    assert all(any(tmp_path.glob(name)) for name in files.split())
    assert outcome.model.log_probs(sentences=text).shape == (2,)
    assert isinstance(outcome.model.score(sentence=text[0]), float)
    tree = outcome.model.parse(sentences=text, decode="mbr")[1]
    assert (tree.words, tree.heads) in [(text[1], [0, 1]), (text[1], [2, 0])]
    assert issubclass(depngram_torch.UserError, ValueError)


MODEL_KEYS = {
    "depngram": "order direction",
    "depngram_kn": "order direction init folds prune min_pair_count supervised",
    "dmv": "classes em_words em_length distance punctuation",
    "hybrid": "order folds window min_pair_count head init",
    "hybrid_neural": "order folds window lstm head size context dropout ngram_dropout "
    "learning_rate weight_decay batch_words",
    "kneser_ney": "order smoothing prune",
    "pdg": "order direction tolerance tag_separator",
    "headword": "headword_weight bigram_weight parse_weight window cutoff link_smoothing "
    "function_words function_tags",
    "arc_standard": "labelled trees beam item_cost transition_sigma tag_sigma",
}
DATA_KEYS = (
    "train dev test holdout encoding tokenizer language column tag_column lowercase "
    "drop_punctuation numbers min_count max_vocabulary min_length max_length "
    "split_sentences vocabulary"
)
RUN_KEYS = (
    "train.iterations train.check_memory train.rank_timeout length_limit device dtype seed "
    "deterministic resume overwrite"
)
CHOICES = {
    "model": "headword_wtm headword_hbm headword_dlm1 headword_pw_dlm1 headword_dlm2",
    "experiment": "ding_yamamoto_english ding_yamamoto_german ding_yamamoto_spanish gao_suzuki "
    "ding_yamamoto_japanese ding_yamamoto_weibo lee_choi_korean kim_pate_johnson",
}


@pytest.mark.parametrize("kind", MODEL_KEYS)
def test_released_models_keep_their_keys(kind):
    written = yaml.safe_load((CONFIGS / "model" / f"{kind}.yaml").read_bytes())
    taken = {field.name for field in fields(family(kind).settings)}
    assert set(MODEL_KEYS[kind].split()) <= taken & written.keys()


def test_training_keeps_its_keys_and_choices(train_cli):
    keys = flatten(yaml.safe_load(train_cli("--cfg", "job").out))
    assert keys.keys() >= {*RUN_KEYS.split(), *(f"data.{key}" for key in DATA_KEYS.split())}
    for group, names in CHOICES.items():
        assert set(names.split()) <= {path.stem for path in (CONFIGS / group).iterdir()}


SHARED_TASK_KEYS = (
    "task checkpoint input output encoding split_sentences length_limit beam device seed"
)
TASK_KEYS = {
    "perplexity": "",
    "score": "",
    "export": "",
    "surprisal": "",
    "predict": "top",
    "parse": "format decode top samples",
    "attachment": "decode drop_punctuation max_length",
    "inspect": "head phrase top drop_punctuation drop_unknown format",
    "sample": "count max_length",
    "rescore": "lm_weight word_bonus tune unit tokenizer acoustic_scale",
    "convert": "references nbest lists",
}


def test_released_tasks_keep_their_keys(evaluate_cli):
    shared, _, tasks = evaluate_cli("--help").out.partition("== Tasks")
    shared_keys = set(re.findall(r"^(\w+):", shared, re.MULTILINE))
    assert set(SHARED_TASK_KEYS.split()) <= shared_keys
    listed = {part.split()[0]: re.findall(r"(\w+)=", part) for part in tasks.split("\ntask=")[1:]}
    for task, keys in TASK_KEYS.items():
        assert set(keys.split()) <= {*listed[task], *shared_keys}
