"""`data.tokenizer=learned`, from a few trees in invented or tiny samples of real languages."""

import io
import pickle

import conllu
import pytest
from hypothesis import given
from hypothesis import strategies as st
from udtools import Validator

import depngram_torch
from depngram_torch.corpus.dataset import DataSettings, build_dataset
from depngram_torch.errors import UserError
from depngram_torch.tasks.parse import Options, write_parses
from depngram_torch.text.alignment import token_spans
from tests.contract import DATA

ORTHOGRAPHY = DATA / "treebanks" / "orthography"
FRENCH = [
    "le chat du=de+le voisin dort|.",
    "il parle du=de+le chien|, de 10_000 chats|.",
    "elle a 25_000 amis|.",
    "l'|ami dort|.",
    "en 1999 2 chats dorment|.",
]


def treebank(sentences):
    """| parts tokens with no space, + the words of a multiword token, and _ is a word's space."""
    lines = []
    for sentence in sentences:
        number = 1
        for chunk in sentence.replace("_", "\xa0").split(" "):
            for place, token in enumerate(tokens := chunk.replace("\xa0", " ").split("|"), 1):
                words = token.rpartition("=")[2].split("+")
                ids = [str(n) for n in range(number, number + len(words))]
                rows = list(zip(ids, words, strict=True))
                if words[1:]:
                    rows.insert(
                        0, (f"{ids[0]}-{ids[-1]}", token.partition("=")[0].replace("+", ""))
                    )
                for n, (own_id, form) in enumerate(rows):
                    misc = "SpaceAfter=No" if n == 0 and place < len(tokens) else "_"
                    head = "0" if own_id == "1" else "_"
                    lines.append(f"{own_id}\t{form}\t_\t_\t_\t_\t{head}\t_\t_\t{misc}")
                number += len(words)
        lines.append("")
    return "\n".join(lines)


def learned(trees, raw=None):
    settings = DataSettings(tokenizer="learned", holdout=0)
    return build_dataset(raw, None, None, settings, treebank=trees).preprocessing


@pytest.fixture(scope="module")
def french():
    keys = {"data": {"tokenizer": "learned", "holdout": 0}, "iterations": 1}
    return depngram_torch.train(["le chien du chat."], treebank=treebank(FRENCH), **keys)


@pytest.mark.parametrize("with_raw_text", [False, True])
def test_marks_that_are_letters_stay_in_unseen_words(with_raw_text):
    lines = ORTHOGRAPHY.with_suffix(".txt").read_text("utf-8").splitlines()
    reading = learned(ORTHOGRAPHY.with_suffix(".conllu"), lines if with_raw_text else None)
    for line in [*lines, "(tolo) he?"]:
        spaced = line.translate({ord(mark): f" {mark} " for mark in ",.()?"})
        assert reading.words(line) == spaced.split()


def test_the_raw_text_tells_a_clitic_from_a_words_own_ending():
    stems = ["arma", "virum", "deos", "urbem", "terram", "noctem"]
    own = ["at", "ne", "quo", "us", "ita", "den"]
    sentences = [f"{stem}+que {word}que" for stem, word in zip(stems, own, strict=True)]
    raw = [f"{' '.join(stems)} populus {'que '.join([*own, 'undi'])}que {n}" for n in range(6)]
    assert learned(treebank(sentences), raw).words("populusque undique") == [
        "populus",
        "que",
        "undique",
    ]


def test_a_script_without_spaces_is_cut_into_words():
    trees = treebank(
        ["我们|喜欢|音乐|。", "他们|学习|中文|。", "老师|喜欢|学生|。", "学生|学习|音乐|。"]
    )
    assert learned(trees).words("老师学习中文。") == ["老师", "学习", "中文", "。"]


def test_one_correction_teaches_the_next_draft():
    sentences = ["we can go|.", "a well|-|known cat|.", "the long|-|lost dog|."]
    assert learned(treebank(sentences)).words("cannot e-mail") == ["cannot", "e", "-", "mail"]
    taught = learned(treebank([*sentences, "we can+not e-mail it|."]))
    assert taught.words("Cannot, e-mail?") == ["Can", "not", ",", "e-mail", "?"]


def test_a_stored_model_writes_ranges_and_spaces(french, tmp_path):
    depngram_torch.save(french, tmp_path / "run")
    model = pickle.loads(pickle.dumps(depngram_torch.load(tmp_path / "run")))
    text, out = "Du chat, l’amie a 30 000 amis.", io.StringIO()
    write_parses(model, [model.read([text])], out, "in", Options(clean=True))
    [sentence] = conllu.parse(out.getvalue())
    assert "/".join(row["form"] for row in sentence) == "Du/De/le/chat/,/l’/amie/a/30 000/amis/."
    assert (sentence[0]["id"], sentence.metadata["text"]) == ((1, "-", 2), text)
    (tmp_path / "out").write_text(out.getvalue(), "utf-8")
    assert (
        Validator(lang="ud", level=2, output=None).validate_files([str(tmp_path / "out")]).passed()
    )
    assert token_spans(text, model.preprocessing)[:3] == [(0, 2), (2, 2), (3, 7)]


PARTS = [
    "du",
    "İ",
    "l'",
    "10",
    "000",
    " ",
    "\xa0",
    "…",
    "e\u0301",
    "\u200d",
    "猫",
    ".",
    "<unk>",
    "-",
]


@given(st.lists(st.sampled_from(PARTS), max_size=8).map("".join))
def test_the_words_cover_any_text_in_order(french, text):
    spans = token_spans(text, french.preprocessing)
    assert len(spans) == len(french.preprocessing.words(text))
    assert "".join("".join(text[start:end] for start, end in spans).split()) == "".join(
        text.split()
    )


def test_it_needs_trees():
    with pytest.raises(UserError, match=r"learns from the words of data\.trees"):
        learned(None, ["dogs bark"])
