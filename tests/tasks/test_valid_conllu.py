"""What task=parse writes, judged by Universal Dependencies' own validator and scorer."""

import io
from functools import cache
from unicodedata import normalize

import conllu
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from udtools import Validator, udeval

from depngram_torch.corpus.conll import read_conll
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.models.registry import KINDS
from depngram_torch.protocol.trees import KeepingLinks, Parsing
from depngram_torch.tasks.attachment import attachment
from depngram_torch.tasks.parse import Options, write_parses
from depngram_torch.text.preprocessing import Preprocessing
from tests.contract import DATA, TREEBANK, train_tiny

ENHANCED = (DATA / "enhanced.conllu").read_text("utf-8")
PARTIAL = (DATA / "partial.conllu").read_text("utf-8")
TYPED = 'The dog can’t  bark, "really"...\n\n?!\nCafe\u0301 \xa0cats\u3000 sleep. Dogs bark.\n'
TYPED += "\ndogs bark\n"
CONLL_X = 2 * (
    "1\tdogs\t_\tNOUN\tNNS\t_\t2\tnsubj\n"
    "2\tbark\t_\t_\tVBP\t_\t0\troot\n"
    "3\t!\t_\t_\t.\t_\t0\troot\n\n"
)
UNTIDY = "# sent_id s 1\n# text = something else\n" + PARTIAL.split("\n", 1)[1]
INPUTS = {
    "plain": (TYPED, {}),
    "moses": (TYPED, {"tokenizer": "moses"}),
    "prose": (TYPED, {"tokenizer": "treebank", "split_sentences": True}),
    "no marks": (TYPED, {"tokenizer": "moses", "drop_punctuation": True}),
    "conll-x": (CONLL_X, {}),
    "enhanced": (ENHANCED * 2, {}),
    "enhanced, no marks": (ENHANCED, {"drop_punctuation": True}),
    "untidy": (f"{UNTIDY}\n{ENHANCED}{PARTIAL}", {}),
}


@cache
def tiny(kind):
    return train_tiny(kind).model


@cache
def validator():
    return Validator(lang="ud", level=2, output=None)


@pytest.fixture(scope="module")
def parsed(tmp_path_factory):
    """Parses a file's text, and checks that the result is valid."""
    folder = tmp_path_factory.mktemp("valid")

    def parse(text, kind="depngram", preprocessing=None, **options):
        model = tiny(kind)
        model.preprocessing = Preprocessing(**preprocessing or {})
        (folder / "in").write_text(text, "utf-8")
        chunks = [list(read_sentences(folder / "in", model.preprocessing))]
        with (folder / "out").open("w", encoding="utf-8", newline="\n") as out:
            write_parses(model, chunks, out, "in", Options(drop_unparsed=True, **options))
        state = validator().validate_files([str(folder / "out")])
        assert state.passed(), [str(e) for by in state.error_tracker.values() for e in by.values()]
        return (folder / "out").read_text("utf-8")

    return parse


def official(gold, system):
    loaded = (udeval.load_conllu(io.StringIO(text), "", {}) for text in (gold, system))
    return {name: score.f1 for name, score in udeval.evaluate(*loaded).items()}


def columns(text, *names):
    rows = (row for block in conllu.parse(text) for row in block if isinstance(row["id"], int))
    return [tuple(row[name] for name in names) for row in rows]


@pytest.mark.parametrize("kind", KINDS)
def test_every_model_writes_valid_trees_from_every_input(parsed, kind):
    if not isinstance(tiny(kind), Parsing):
        pytest.skip("it has no trees")
    for text, preprocessing in INPUTS.values():
        if kind == "pdg" and "\t" in text:  # it has no tree for a sentence with an unknown word
            text += "\n1\tdogs\t_\t_\t_\t_\t_\t_\n2\tbark\t_\t_\t_\t_\t_\t_\n"
        assert "\troot\t" in parsed(text, kind, preprocessing)
        if isinstance(tiny(kind), KeepingLinks):
            assert "\troot\t" in parsed(text, kind, preprocessing, keep=True)


@pytest.mark.parametrize("options", [{"top": 2}, {"samples": 2}, {"sort": "confidence"}])
@pytest.mark.parametrize("name", ["prose", "enhanced"])
def test_several_trees_and_sorted_ones_are_valid(parsed, name, options):
    text, preprocessing = INPUTS[name]
    assert parsed(text, "depngram", preprocessing, **options).count("sent_id") >= 4


def test_the_validator_can_fail(tmp_path):
    (tmp_path / "twice").write_text(ENHANCED * 2, "utf-8")
    assert not validator().validate_files([str(tmp_path / "twice")]).passed()


@settings(max_examples=30)
@given(
    st.text("ab.’'-#_|=<s> \t\xa0\u3000\u0301\u200d\x1f\u2028猫", max_size=12),
    st.sampled_from(["whitespace", "moses", "treebank", "char"]),
    st.booleans(),
)
def test_any_line_gives_a_valid_block(parsed, line, tokenizer, drop):
    preprocessing = {"tokenizer": tokenizer, "drop_punctuation": drop}
    assert parsed(f"dogs bark\n{line} a{line}\n", "depngram", preprocessing).count("sent_id") == 2


@pytest.mark.parametrize("name", ["moses", "no marks"])
def test_text_and_forms_are_as_typed(parsed, name):
    first, marks, last, _ = conllu.parse(parsed(TYPED, "depngram", INPUTS[name][1]))
    lines = normalize("NFC", TYPED).split("\n")
    assert [block.metadata["text"] for block in (first, marks, last)] == [lines[0], *lines[2:4]]
    assert [row["form"] for row in first][2:6] == ["can", "’t", "bark", ","]
    assert [row["misc"].get("SpaceAfter") for row in first[2:5]] == ["No", None, "No"]
    assert first[5]["deprel"] in ("punct", "root")
    assert sorted(row["deprel"] for row in marks) == ["punct", "root"]


def test_sentences_of_one_line_are_numbered(parsed):
    blocks = conllu.parse(parsed("Dogs bark. Cats sleep. Stop.\n", "depngram", INPUTS["prose"][1]))
    assert [block.metadata["sent_id"] for block in blocks] == ["1", "1.2", "1.3"]


@pytest.mark.parametrize("drop", [False, True])
def test_the_scorer_sees_the_models_own_tree_and_not_the_gold_graph(parsed, drop):
    text = parsed(ENHANCED, "depngram", {"drop_punctuation": drop})
    links = columns(text, "head", "deprel", "deps")
    assert all(deps == [(label, head)] for head, label, deps in links)
    assert official(ENHANCED, text)["ELAS"] < 0.7


@pytest.mark.parametrize("drop", [False, True])
def test_keep_changes_nothing_that_is_given(parsed, drop):
    names = ("form", "lemma", "upos", "xpos", "head", "deprel", "deps")
    text = parsed(ENHANCED, "depngram", {"drop_punctuation": drop}, keep=True)
    assert columns(text, *names) == columns(ENHANCED, *names)
    we, must, act = columns(parsed(PARTIAL, keep=True), "head", "deprel")
    assert (we, must[1], act) == ((3, "dep"), "dep", (0, "root")) and must[0] in (1, 3)


def test_attachment_counts_as_the_official_scorer_does(parsed):
    lines = TREEBANK.read_text("utf-8").replace("\tnsubj\t", "\tnsubj:pass\t").splitlines()
    gold = "\n".join(lines).replace("\tNOUN\t", "\tPROPN\t", 3).replace("\tdet\t", "\tcc\t", 2)
    gold = gold.strip() + "\n\n"
    scores = official(gold, parsed(gold, "arc_standard"))
    model = tiny("arc_standard")
    report = attachment(model, read_conll(gold.splitlines(), "gold", model.preprocessing))
    ours = [report[name] for name in ("directed", "labelled", "upos")]
    assert ours == pytest.approx([scores["UAS"], scores["LAS"], scores["UPOS"]])
    assert 0 < scores["LAS"] < scores["UAS"] and 0 < scores["UPOS"] < 1


def tree_of(*rows):
    lines = (
        f"{n}\t{form}\t_\t{tag}\t_\t_\t{head}\t{label}\t_\t_" for n, form, tag, head, label in rows
    )
    return "# sent_id = 1\n" + "\n".join(lines) + "\n\n"


@pytest.mark.parametrize("from_draft", [False, True])
def test_corrections_take_their_places_and_the_rest_is_drafted_anew(
    from_draft, parsed, tmp_path, caplog
):
    text = "the dog barks\ncats can't sleep\nthe old cat\ncats can't sleep\n"
    first, second = tmp_path / "first.conllu", tmp_path / "second.conllu"
    first.write_text(
        tree_of((1, "zebras", "NOUN", 0, "root"))
        + tree_of((1, "the", "NUM", "_", "_"), (2, "oldcat", "X", 0, "root"))
    )
    split = (2, "ca", "AUX", 1, "aux"), (3, "n't", "PART", 1, "advmod")
    second.write_text(
        tree_of((1, "cats", "INTJ", 0, "root"), *split, (4, "sleep", "_", "_", "_"))
        + tree_of((1, "the", "NUM", 2, "nummod"), (2, "oldcat", "NUM", 0, "root"))
    )
    source = parsed(text, "depngram") if from_draft else text
    out = parsed(source, "parser", corrections=(str(first), str(second)))
    names = "id", "form", "upos", "head", "deprel"
    found = columns(out, *names)
    assert found[:3] == columns(parsed(text, "parser"), *names)[:3]
    assert found[3:6] == found[9:12] == [(1, "cats", "INTJ", 0, "root"), *split]
    assert not {"_", None} & set(found[6])
    assert found[7:9] == [(1, "the", "NUM", 2, "nummod"), (2, "oldcat", "NUM", 0, "root")]
    assert [block.metadata["sent_id"] for block in conllu.parse(out)] == list("1234")
    assert "first.conllu, line 1: this corrected tree spells no sentence" in caplog.text
