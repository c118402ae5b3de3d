"""CoNLL-U output, read back by the `conllu` library."""

import math

import conllu

from depngram_torch.corpus.conll import read_conll
from depngram_torch.display.conllu import ConlluWriter
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Tree

BLOCK = """# sent_id = a
# text = ¡Vámonos ya!
1	¡	¡	PUNCT	_	_	4	punct	_	SpaceAfter=No
2-3	Vámonos	_	_	_	_	_	_	_	_
2	Vamos	ir	VERB	V	Mood=Imp	4	ccomp	4:ccomp	_
3	nos	yo	PRON	P	_	2	obj	2:obj	_
3.1	vamos	ir	VERB	_	_	_	_	2:conj	_
4	ya	ya	ADV	R	_	0	root	0:root	SpaceAfter=No
5	!	!	PUNCT	_	_	4	punct	_	_
"""
LINK = ("head", "deprel", "deps")


def format_conllu(tree, sentence, tag_column="upos"):
    return ConlluWriter(Preprocessing(tag_column=tag_column)).entry(tree, sentence)


def rewritten(text, heads, **preprocessing):
    (sentence,) = read_conll(text.splitlines(), "text", Preprocessing(**preprocessing))
    halves = [0.5] * len(heads)
    return format_conllu(Tree(sentence.words, heads, -3.0, -2.0, halves, halves), sentence)


def word_columns(text, *names):
    (parsed,) = conllu.parse(text)
    return [tuple(row[name] for name in names) for row in parsed if isinstance(row["id"], int)]


def test_plain_text_keeps_its_spelling_and_shows_each_probability():
    sentence = Preprocessing(lowercase=True).sentence("100% Dogs", 7)
    text = format_conllu(Tree(sentence.words, [2, 0], -3.0, -2.5, [0.25, 1e-7], [0.5, 1]), sentence)
    assert conllu.parse(text)[0].metadata == {
        "sent_id": "7",
        "text": "100% Dogs",
        "tree_log_prob": "-3.0000",
        "sentence_log_prob": "-2.5000",
        "confidence": "0.7500",
    }
    assert word_columns(text, "form", "head", "deprel", "misc") == [
        ("100%", 2, "dep", {"LinkProb": "0.25", "Posterior": "0.5000"}),
        ("Dogs", 0, "root", {"LinkProb": "1e-07", "Posterior": "1.0000"}),
    ]


def test_untagged_text_gets_a_valid_upos():
    sentence = Preprocessing().sentence("go !")
    text = format_conllu(Tree(sentence.words, [0, 1], -3, -2), sentence)
    assert word_columns(text, "upos") == [("X",), ("PUNCT",)]


def test_predicted_tags_and_labels_fill_their_columns():
    sentence = Preprocessing().sentence("dogs bark")
    tree = Tree(sentence.words, [2, 0], -3, -2, labels=["nsubj", "root"], tags=["NNS", "VBP"])
    assert word_columns(format_conllu(tree, sentence, "xpos"), "xpos", "deprel", "misc") == [
        ("NNS", "nsubj", None),
        ("VBP", "root", None),
    ]


def test_a_treebank_keeps_all_but_its_tree():
    text = rewritten(BLOCK, [2, 0, 2, 3, 2])
    (before,), (after,) = conllu.parse(BLOCK), conllu.parse(text)
    assert before.metadata.items() < after.metadata.items()
    for old, new in zip(before, after, strict=True):
        changed = {name for name in old if old[name] != new[name]}
        assert changed <= {
            "deps",
            *(["head", "deprel", "misc"] if isinstance(old["id"], int) else []),
        }
        assert (old["misc"] or {}).items() <= (new["misc"] or {}).items()
    assert word_columns(text, "head") == [(2,), (0,), (2,), (3,), (2,)]
    assert all(deps == [(label, head)] for head, label, deps in word_columns(text, *LINK))
    assert rewritten(text, [2, 0, 2, 3, 2]) == text


def test_dropped_punctuation_hangs_from_the_root_word():
    text = rewritten(BLOCK, [0, 1, 2], drop_punctuation=True)
    expected = [(2, "punct"), (0, "root"), (2, "dep"), (3, "dep"), (2, "punct")]
    assert word_columns(text, "head", "deprel") == expected


def test_a_sentence_with_no_parse_loses_its_old_heads():
    (sentence,) = read_conll(BLOCK.splitlines(), "text", Preprocessing())
    text = format_conllu(Tree(sentence.words, [], math.nan, math.nan), sentence)
    assert word_columns(text, "head") == [(None,)] * 5
    assert conllu.parse(text)[0].metadata["unparsed"] == "past the length limit"
