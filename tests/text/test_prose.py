import textwrap

import pytest

from depngram_torch import train
from depngram_torch.text.old_revisions import preprocessing_class
from depngram_torch.text.preprocessing import Preprocessing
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


def split(text, language="en", revision=3):
    preprocessing = preprocessing_class(revision)(language=language)
    return [sentence for _, sentence in split_sentences(text.split("\n"), preprocessing)]


@pytest.mark.parametrize("between", ["\n", "\n\n"])
@pytest.mark.parametrize("margin", [40, 47, 60, 66, 72, 80, 100, 1000])
def test_wrapped_paragraphs_and_a_paragraph_a_line_read_alike(margin, between):
    text = between.join(textwrap.fill(" ".join(paragraph), margin) for paragraph in PARAGRAPHS)
    assert split(text) == SENTENCES


def test_a_double_spaced_passage_is_joined():
    assert split("\n\n".join(textwrap.wrap(" ".join(PARAGRAPHS[1]), 60))) == PARAGRAPHS[1]


def test_a_sentence_has_the_line_on_which_it_starts():
    lines = ["", "The first one is here. The second one runs on to", "this line. Third."]
    assert [line for line, _ in split_sentences(lines, Preprocessing())] == [2, 2, 3]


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


@pytest.mark.parametrize(
    ("language", "sentences"),
    [
        ("en", ["The letter went to Ms. Okafor on Monday.", "She never replied."]),
        ("en", ["We met Mx. Li, Fr. Brown and Lt. Cmdr. Wu.", "It took 5 ms.", "They left."]),
        ("en", ["1. Open the box.", "2. Take it out :)"]),
        ("es", ["Vino la Dra. Ruiz con el Excmo. Sr. Gil.", "Luego salió."]),
        ("fr", ["J.-P. Bruneau voit Mgr. Martin.", "Il part."]),
        ("de", ["Er kam im 19. Jahrhundert zum 2. Mal.", "Sie war 19.", "Das war 1990.", "Gut."]),
        ("de", ["Sie feiert ihren 80. Geburtstag.", "Heute ist Montag, 3. Oktober."]),
        ("tr", ["O 2. Dünya Savaşı'nda doğdu.", "Sonra gitti."]),
        ("en", ['"Is the shop open?" Nora asked.', '"Not yet!" I said.']),
        (
            "en",
            ["“Why?” Mr. Li quietly replied.", "“Go!”", "He said nothing.", "“Now!”", "Li ran."],
        ),
        ("en", ['"It is late."', "Nora asked for tea.", "``Good.''", "``Go.''"]),
        ("en", ['"Who?" Nora wanted to know.', '"Me!" Sam barked.']),
        ("hi", ["डॉ. शर्मा घर पर हैं।", "वह देर से आएंगे।"]),
        ("ru", ["— Ты дома? — спросил он.", "— Да."]),
        ("ka", ["დღეს წვიმს.", "მე სახლში ვარ.", "ჩემი ძმა NATO-ში მუშაობს.", "ის გვიან მოვა."]),
        ("en", ["it rains.", "my brother works for NATO today.", "he is late."]),
        ("en", ["I went home.", "then i slept.", "it was fine."]),
    ],
)
def test_titles_ordinals_speech_tags_and_small_letters(language, sentences):
    assert split(" ".join(sentences), language) == sentences


def test_a_chinese_speech_tag_stays_with_its_quotation_and_a_number_may_start_a_sentence():
    sentences = ["“你好！”他说。", "2009年他走了。"]
    assert split("".join(sentences), "zh") == sentences


def test_one_capital_does_not_join_lines_that_have_none_at_their_starts():
    assert split("we joined NATO\nthe cat") == ["we joined NATO", "the cat"]


def test_revision_2_splits_as_it_did():
    assert split("It went to Ms. Okafor.", revision=2) == ["It went to Ms.", "Okafor."]
    assert len(split("it rains. we joined NATO. he is late.", revision=2)) == 1


@pytest.mark.parametrize(
    ("text", "noted"),
    [
        ("The horse raced past the barn fell\nThe old man the boats every single day\n", True),
        ("It rains.\n\nIt pours.\n", True),
        ("It rains.\nIt pours.\n\n", False),
    ],
)
def test_joined_lines_are_noted_even_in_the_last_sentence(text, noted, evaluate_cli, tmp_path):
    (tmp_path / "in.txt").write_text(text)
    train(SENTENCES, "kneser_ney", data={"split_sentences": True}, folder="prose")
    done = evaluate_cli("task=score", "input=in.txt", "checkpoint=prose")
    assert ("split_sentences=false gives" in done.err) == noted
