import textwrap

import pytest

from depngram_torch import train
from depngram_torch.text.prose import split_sentences

PARAGRAPHS = [
    ["Chapter 1"],
    [
        "The ferry left at six, long before Mr. Okafor had finished his well-earned breakfast.",
        "He watched it go from the window of the Harbour Hotel in St. Ives, and paid 3.50 for it.",
        "Nobody else was awake.",
    ],
    [
        '"There is another at noon.',
        'You might take that one," said the waiter, who had seen it all before.',
        '"Never!" cried Mr. Okafor.',
    ],
    ["‘I can’t wait.", "It’s too late.’"],
    ["So he walked, and the road took him round the whole of the bay before nightfall."],
]
SENTENCES = [sentence for paragraph in PARAGRAPHS for sentence in paragraph]


def split(text, language="en"):
    return [sentence for _, sentence in split_sentences(text.split("\n"), language)]


@pytest.mark.parametrize("between", ["\n", "\n\n"])
@pytest.mark.parametrize("margin", [40, 47, 60, 66, 72, 80, 100, 1000])
def test_wrapped_paragraphs_and_a_paragraph_a_line_read_alike(margin, between):
    text = between.join(textwrap.fill(" ".join(paragraph), margin) for paragraph in PARAGRAPHS)
    assert split(text) == SENTENCES


def test_a_double_spaced_passage_is_joined():
    assert split("\n\n".join(textwrap.wrap(" ".join(PARAGRAPHS[1]), 60))) == PARAGRAPHS[1]


def test_a_sentence_has_the_line_on_which_it_starts():
    lines = ["", "The first one is here. The second one runs on to", "this line. Third."]
    assert [line for line, _ in split_sentences(lines, "en")] == [2, 2, 3]


def test_a_hyphen_at_the_margin_goes_only_if_the_word_is_known_without_it():
    text = "Breakfast came. It was a break-\nfast for the well-\nfed and hun\xad\ngry."
    assert split(text)[1] == "It was a breakfast for the well-fed and hungry."


@pytest.mark.parametrize(
    ("language", "space", "sentences"),
    [
        ("de", " ", ["Am 3. Mai kam Dr. Meier.", "„Er ging.“", "»Gut.«", "Ende."]),
        ("fr", " ", ["Il dit : « Viens. »", "« Non. »", "Elle part."]),
        ("ja", "", ["犬が走る。", "「寝る。」と言った。"]),
        ("zh", "", ["他来了。", "“你好。”", "我们走吧！"]),
    ],
)
def test_other_languages(language, space, sentences):
    assert split(space.join(sentences), language) == sentences


def test_training_and_the_tasks_split_alike(evaluate_cli, tmp_path):
    book = "\n\n".join(map(" ".join, PARAGRAPHS))
    (tmp_path / "book.txt").write_text(book, encoding="utf-8")
    keys = {"tokenizer": "treebank", "holdout": 0}
    model = train(SENTENCES, "kneser_ney", data=keys, folder="lines")
    train([book], "kneser_ney", data=keys | {"split_sentences": True}, folder="prose")
    expected = pytest.approx(model.log_probs(SENTENCES).tolist(), abs=1e-5)
    for words in (["checkpoint=prose"], ["checkpoint=lines", "split_sentences=true"]):
        scores = evaluate_cli("task=score", "input=book.txt", *words).out
        assert list(map(float, scores.split())) == expected
    unsplit = evaluate_cli(
        "task=score", "input=book.txt", "checkpoint=prose", "split_sentences=false"
    )
    assert len(unsplit.out.split()) == len(book.split("\n"))
    assert "add split_sentences=true" in unsplit.err
    inherited = evaluate_cli("task=score", "input=book.txt", "checkpoint=prose")
    assert "split_sentences=false gives" in inherited.err


def test_short_lines_in_lower_case_stay_apart():
    assert split("the dog barks\nthe cat") == ["the dog barks", "the cat"]
