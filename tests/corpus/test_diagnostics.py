import pytest

from depngram_torch.corpus.dataset import DataSettings, build_dataset
from depngram_torch.corpus.diagnostics import SAMPLE_SENTENCES, watch
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.text.preprocessing import Preprocessing


def build(train, dev=None, **settings):
    build_dataset(train, dev, None, DataSettings(holdout=0, **settings))


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("The dog barks.", "moses"),
        ("well, it barks", "moses"),
        ("the\xa0dog\xa0barks", "moses"),
        ("犬が走る。", "char"),
        ("我们今天去北京看朋友", "char"),
    ],
)
def test_raw_text_gets_a_warning_whose_remedy_ends_it(line, remedy, caplog):
    build([line])
    [warning] = caplog.messages
    assert f"data.tokenizer={remedy}" in warning
    build([line], tokenizer=remedy)
    assert len(caplog.messages) == 1


@pytest.mark.parametrize("drop_punctuation", [False, True])
def test_prose_gets_a_warning_whose_remedy_ends_it(drop_punctuation, caplog):
    line, keys = "The dog barks. The cat sleeps.", {"drop_punctuation": drop_punctuation}
    build([line], tokenizer="moses", **keys)
    preprocessing = Preprocessing("moses", **keys)
    sentence = preprocessing.sentence(line)
    list(watch([sentence], Vocabulary(sorted(set(sentence.tokens))), preprocessing, "input"))
    build([line], tokenizer="moses", split_sentences=True, **keys)
    remedies = [message.split()[-1] for message in caplog.messages]
    assert remedies == ["data.split_sentences=true.", "split_sentences=true."]


@pytest.mark.parametrize(
    "line",
    [
        "mr. li paid 1,000 in the u.s.",
        "犬 が 走る 。",
        "中华人民共和国 成立",
        "コミュニケーション だ",
    ],
)
def test_tokenised_text_gets_no_warning(line, caplog):
    build([line])
    assert not caplog.messages


def test_one_line_with_no_break_spaces_is_named(caplog):
    build(["a b"] * 9 + ["a\xa0b"])
    assert "line 10" in caplog.text


@pytest.mark.parametrize(
    ("line", "tokenizer"),
    [
        ('The dog barks. "Why?" she asks.', "treebank"),
        ("the dog barks . the cat sleeps in the sun . nobody else is at home today .", None),
        ("犬が走る。猫は縁側でずっと寝ている。今日は家にほかに誰もいない。", "char"),
    ],
)
def test_paragraphs_get_a_warning_whose_remedy_ends_it(line, tokenizer, caplog):
    build([line], tokenizer=tokenizer)
    [warning] = caplog.messages
    assert "data.split_sentences=true" in warning
    build([line], tokenizer=tokenizer, split_sentences=True)
    build(["Mr. Li and Dr. Wu met in St. Louis ."], tokenizer=tokenizer)
    assert len(caplog.messages) == 1


def test_a_high_unknown_rate_gets_a_warning(caplog):
    build(["the dog barks"], ["the dog barks <unk> <unk> loudly"])
    assert not caplog.messages
    build(["the dog barks"], ["THE DOG barks barks"])
    [warning] = caplog.messages
    assert "50%" in warning and "in lower case" in warning


@pytest.mark.parametrize("count", [2, SAMPLE_SENTENCES + 5])
def test_watching_warns_once_and_holds_nothing_back(count, caplog):
    preprocessing = Preprocessing()
    sentences = [preprocessing.sentence("cat", line) for line in range(count)]
    source = iter(sentences)
    watched = watch(source, Vocabulary(["dog"]), preprocessing, "input")
    assert next(watched) is sentences[0]
    assert next(source) is sentences[1]
    assert list(watched) == sentences[2:]
    assert len(caplog.messages) == 1


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"min_count": 2}, "Without data.min_count=2, 25% would be."),
        ({"max_vocabulary": 1}, "Without data.max_vocabulary=1, 25% would be."),
        ({}, "Train on more text"),
    ],
)
def test_the_tokenizer_is_not_blamed_for_rare_words(keys, cause, caplog):
    build(["我 爱 北京", "我 去 上海"], ["我 去 北京 玩"], **keys)
    [warning] = caplog.messages
    assert cause in warning and "tokenizer" not in warning


@pytest.mark.parametrize(
    ("known", "typed", "ignores_case", "advised"),
    [
        ("the dog barks", "The dog barks", False, True),
        ("the dog barks", "The dog barks", True, False),
        ("the dog barks Rex", "Dog" + " the dog barks" * 5, False, False),
        ("the dog barks Rex", "THE DOG BARKS", False, True),
    ],
)
def test_lower_case_is_advised_only_where_it_helps(known, typed, ignores_case, advised, caplog):
    sentences, vocabulary = [Preprocessing().sentence(typed)], Vocabulary(known.split())
    list(watch(sentences, vocabulary, Preprocessing(), "input", ignores_case))
    assert ["lowercase=true" in message for message in caplog.messages] == [True] * advised
