import pytest

from depngram_torch.corpus.dataset import DataSettings, load_dataset
from depngram_torch.errors import UserError
from tests.io.pipes import piped


def load(content, tmp_path, name="input.txt", **keys):
    (tmp_path / name).write_text(content, encoding="utf-8")
    return load_dataset(DataSettings(str(tmp_path / name), holdout=0, **keys))


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ('item,kind,sentence\n1,a,"Well, no."\n2,b,Yes.', "fields item, kind, sentence"),
        ("My stimuli\n\nNr;Satz\n1;Der Hund bellt.\n2;Ja, er bellt.", "fields Nr, Satz"),
        ("label\ttext\ngood\tI liked it", "fields label, text"),
        ("item, text\n1, the dog barks\n2, a cat", "fields item, text"),
        ("kind,phrase\nx,the dog barks\ny,a cat", "fields kind, phrase"),
        ('{"id": 1, "text": "a b"}', "JSON Lines, with the fields id, text"),
        ('[\n {\n  "text": "a b"\n }\n]', "not JSON Lines"),
        ("word\tzone\titem\nIf\t1\t1\nyou\t2\t1", "fields word, zone, item"),
        ("word zone item\nIf 1 1\nyou 2 1", "fields word, zone, item"),
        ("If\t1\t0.3\nyou\t2\t0.5\nwere\t3\t0.1", "no header"),
        ("1,a,the dog barks\n2,b,a cat\n3,a,so it is", "no header"),
        ("the\t52\nthe dog\t3\nthe dog barks\t1", "no header"),
        ('[\n  "the dog barks",\n  "a cat"\n]', "not JSON Lines"),
        ('["the dog barks", 1]\n["a cat", 2]', "not JSON Lines"),
        ("LJ1-01|Well, no.\nLJ1-02|Dogs bark.\nLJ1-03|So it is.", "no header"),
        ("good,bad\nDogs bark.,Dogs barks.\nWe go.,We goes.", "fields good, bad"),
        ("| item | text |\n|---|---|\n| 1 | Dogs bark. |\n| 2 | We go. |", "fields item, text"),
    ],
)
def test_what_is_plainly_not_text_is_refused_unless_it_is_forced(content, named, tmp_path):
    with pytest.raises(UserError, match=rf"{named}.*data\.input_format=text"):
        load(content, tmp_path)
    with piped(content.encode()), pytest.raises(UserError, match=named):
        load_dataset(DataSettings("-"))
    lines = [line for line in content.split("\n") if line]
    assert len(load(content, tmp_path, input_format="text").train) == len(lines)


@pytest.mark.parametrize(
    "content",
    [
        "Well, no\nYes, please\nOh, dear",
        "first , the text\nthen , the word\nlast , the item",
        "Text, word, sentence\nOne, two, three\nRed, green, blue",
        "It cost 1,000 pounds\nHe paid 2,500 more\nShe had 3,000 left",
        "it cost 1,200\nit weighed 3,400\nwe sold 5,600\nwe kept 7,800",
        '{"a": 1} is an object, and so is {"b": 2}',
        '["Yes", he said]\nand so it was',
        "I ran .\nI sat .\nI ate .\nI slept .\nI won .",
        "1,000 came\n2,000 left\n3,000 stayed",
        "hello,world\nyes,please\nno,thanks",
        "你好,世界\n今天,很好\n明天,下雨",
        "\tIt was late.\n\tNobody came.\n\tWe left.",
        "HAMLET\tWho is there?\nGHOST\tMark me.\nHAMLET\tI will.",
        "1.\tOpen the box.\n2.\tTake it out.\n3.\tPlug it in.",
        "{laughs} that was good\n{coughs} sorry",
        '{"so" he said} and left\nthe set {1, 2} is small',
        '{"a": 1} is an object\nand this is a sentence\nas is this',
        "Chapter 1\nChapter 2\nChapter 3\nChapter 4\nChapter 5",
        "he was born in 1950\nshe left in 1984\nit ended in 1972",
        "1 2 3\n4 5 6\n7 8 9\n1 2 3\n3 2 1",
        "the word count\nwe saw 3\nhe ate 2",
        "call 911\ndial 411\nturn to page 52\nwake me up at 7\nbook a table for 4",
        "room 305\ngate 14\ntrack 11\nchannel 9\nchapter 2",
        "WEBVTT is a format for subtitles\n00:01.000 --> 00:03.200 is one of its lines",
        "B12 is a vitamin\nH2O is water\n3rd place went to her",
        "one thing; another\nthis; and that\nhere; there",
    ],
)
def test_prose_is_never_refused(content, tmp_path):
    assert len(load(content, tmp_path).train) == len(content.split("\n"))


def test_a_csv_of_one_column_is_known_by_its_name(tmp_path):
    with pytest.raises(UserError, match="fields sentence"):
        load("sentence\nthe dog barks", tmp_path, "items.csv")


def test_utterance_ids_are_not_read_as_words(tmp_path):
    content = "rec01-a the bill\nrec01-b we thank you\n"
    with pytest.raises(UserError, match=r"rec01-a.*data\.input_format=kaldi"):
        load(content, tmp_path)
    assert load(content, tmp_path, input_format="kaldi").train[0].tokens == ["the", "bill"]
