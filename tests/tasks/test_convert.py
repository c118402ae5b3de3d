import json
from pathlib import Path

import jiwer
import pytest

import depngram_torch
from tests.models.headword.reference import conllu, japanese

KANA = ["めしにははし", "", "かわにははし", "ぬ"]
KANJI = ["飯には箸", "", "川には橋", "ぬ"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A model whose headword bigram tells the river's bridge from the meal's chopsticks."""
    folder = tmp_path_factory.mktemp("convert") / "run"
    keys = {"cutoff": 1, "headword_weight": 0.5, "bigram_weight": 1, "parse_weight": 0}
    depngram_torch.save(depngram_torch.train(japanese(), "headword", **keys), folder)
    return folder


@pytest.fixture
def convert(evaluate_cli, run):
    Path("kana").write_text("\n".join(KANA), encoding="utf-8")
    Path("kanji").write_text("\n".join(KANJI), encoding="utf-8")
    Path("model").symlink_to(run)
    return lambda *keys: evaluate_cli("task=convert", "checkpoint=model", "input=kana", *keys)


def test_rescoring_mends_the_trigrams_choice_and_no_line_shifts(convert):
    assert convert().out.splitlines() == KANJI
    assert convert("nbest=1").out.splitlines() == ["飯には箸", "", "川には箸", "ぬ"]


def test_references_give_the_error_rates(convert):
    report = json.loads(convert("references=kanji", "output=text").out)
    assert report["baseline_error_rate"] == jiwer.cer("飯には箸川には橋ぬ", "飯には箸川には箸ぬ")
    assert report["error_rate"] == report["oracle_error_rate"] == 0
    assert Path("text").read_text(encoding="utf-8").splitlines() == KANJI


def test_conllu_is_its_own_reference(convert):
    Path("gold.conllu").write_text(conllu(japanese()), encoding="utf-8")
    report = json.loads(convert("input=gold.conllu").out)
    assert report["reference_length"] == sum(len("".join(s.words)) for s in japanese())
    assert report["oracle_error_rate"] == 0


def test_rescoring_the_written_lists_gives_the_same_text(convert, evaluate_cli):
    keys = {"cutoff": 1, "headword_weight": 0, "parse_weight": 0}
    depngram_torch.save(depngram_torch.train(japanese(), "headword", **keys), "wtm")
    converted = json.loads(convert("references=kanji", "lists=lists.gz").out)
    swap = "checkpoint=[model,wtm]", "lm_weight=[1,-1]", "unit=char"
    rescored = json.loads(
        evaluate_cli("task=rescore", "input=lists.gz", "output=chosen", *swap).out
    )
    assert all(rescored[key] == converted[key] for key in converted if "error_rate" in key)
    chosen = Path("chosen").read_text(encoding="utf-8").splitlines()
    assert [json.loads(line)["text"] for line in chosen] == KANJI


def test_long_lines_are_named_and_never_dropped(convert):
    Path("kana").write_text(f"{'は' * 2001}\nかわにははし\nぬ", encoding="utf-8")
    finished = convert("length_limit=3")
    assert finished.out.splitlines() == ["は" * 2001, "川には箸", "ぬ"]
    assert finished.status == 1 and "Line 1 " in finished.err and "Line 2 " in finished.err


def test_refusals(convert):
    Path("short").write_text("a\n")
    assert "one reference for each line" in convert("references=short").refusal
    assert "overwritten" in convert("lists=kana").refusal
    for kind, cause in (("kneser_ney", "model=headword"), ("headword", "Reading=")):
        depngram_torch.save(depngram_torch.train(["a b", "b a"], kind), kind)
        assert cause in convert(f"checkpoint={kind}").refusal


@pytest.mark.parametrize(
    ("variant", "fixed"),
    [
        ("headword_wtm", {"headword_weight": 0, "parse_weight": 0}),
        ("headword_hbm", {"bigram_weight": 1, "parse_weight": 0}),
        ("headword_dlm1", {"bigram_weight": 0, "parse_weight": 0}),
        ("headword_pw_dlm1", {"bigram_weight": 0}),
        ("headword_dlm2", {"parse_weight": 0}),
        ("headword", {}),
    ],
)
def test_each_variant_tunes_its_free_weights_to_convert_dev(train_cli, convert, variant, fixed):
    dev = japanese()[2]
    dev.words, dev.readings, dev.tags = dev.words[:4], dev.readings[:4], dev.tags[:4]
    Path("train").write_text(conllu(japanese()), encoding="utf-8")
    Path("dev").write_text(conllu([dev]), encoding="utf-8")
    keys = "data.train=train", "data.dev=dev", "model.cutoff=1", "hydra.run.dir=tuned"
    assert train_cli(f"model={variant}", *keys).status == 0
    report = json.loads(convert("checkpoint=tuned", "input=dev").out)
    assert fixed.items() <= report.items()
    assert report["baseline_error_rate"] == 0.25
    assert report["error_rate"] == (0.25 if variant == "headword_wtm" else 0)
