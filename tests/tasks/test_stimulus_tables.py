"""Tables of stimuli get the bits of their whole sentences, or a refusal that says what to type."""

import csv
import io
import json
import math
import random
import re
from functools import cache
from pathlib import Path

import pytest

from depngram_torch import save, train
from depngram_torch.errors import UserError
from tests.io.pipes import piped

# An item, a condition, and the regions of a sentence.
ITEMS = [
    (1, "usual", ["The baker", "sold", "the boat ."]),
    (1, "odd", ["The boat", "sold", "the baker ."]),
    (2, "usual", ["She", "found", "a café ."]),
    (2, "odd", ["A café", "found", "her ."]),
]
ROLES = ["subject", "verb", "end"]
REGIONS = [
    {"item": item, "condition": condition, "region": number, "words": words}
    for item, condition, regions in ITEMS
    for number, words in enumerate(regions, 1)
]
WORDS = [
    {"item": item, "position": number, "words": word}
    for item, condition, regions in ITEMS[::2]
    for number, word in enumerate(" ".join(regions).split(), 1)
]
BOTH = ["item", "condition"]


@cache
def model():
    return train([" ".join(regions) for *_, regions in ITEMS[:3]], "kneser_ney")


def bits_after(context, words):
    [bits] = model().surprisals([f"{context} {words}"])
    return pytest.approx(float(bits[len(context.split()) : -1].sum()), abs=1e-6)


def expected_bits(rows):
    regions = {(item, condition): own for item, condition, own in ITEMS}
    before = (regions[row["item"], row["condition"]] for row in rows)
    return [
        bits_after(" ".join(own[: own.index(row["words"])]), row["words"])
        for own, row in zip(before, rows, strict=True)
    ]


def bits(rows, **keys):
    return [row["bits"] for row in model().surprisal_table(rows, "words", "row", **keys)]


def sorted_by(column, rows=REGIONS, **keys):
    return sorted(rows, key=lambda row: row[column], **keys)


def with_roles(rows):
    return [row | {"region": ROLES[row["region"] - 1]} for row in rows]


def as_csv(rows):
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


@pytest.fixture
def run(evaluate_cli):
    save(model(), "kn")

    def run(content, *keys, name="in.csv"):
        Path(name).write_text(content, encoding="utf-8", newline="")
        with piped(content.encode()):
            return evaluate_cli("checkpoint=kn", f"input={name}", *keys)

    return run


def table_of(done):
    assert done.status == 0, done.err
    return list(csv.DictReader(io.StringIO(done.out), delimiter="\t"))


def bits_of(done):
    return [float(row["bits"]) for row in table_of(done)]


SURPRISAL = "task=surprisal", "per=row", "field=words"


@pytest.mark.parametrize(
    "rows", [sorted_by("region"), sorted_by("condition"), with_roles(sorted_by("region"))]
)
def test_scattered_rows_are_joined_and_keep_their_places(rows, monkeypatch):
    monkeypatch.setattr("depngram_torch.corpus.chunks.CHUNK_SENTENCES", 1)
    assert bits(rows, group=BOTH) == expected_bits(rows)
    words = model().surprisal_table(rows, "words", "word", BOTH)
    typed = [word for row in rows for word in row["words"].split()]
    assert [row["word"] for row in words if row["word"] != "</s>"] == typed


@pytest.mark.parametrize("seed", range(3))
def test_shuffled_rows_are_refused_until_they_are_ordered(seed):
    rows = random.Random(seed).sample(REGIONS, len(REGIONS))
    with pytest.raises(UserError, match="order_by=region"):
        bits(rows, group=BOTH)
    assert bits(rows, group=BOTH, order_by="region") == expected_bits(rows)


def test_order_by_sorts_numbers_and_not_their_spellings(run):
    words = ["The", "baker", "sold", "the", "boat", ".", "She", "found", "a", "café", "."]
    rows = sorted_by("zone", [{"zone": str(n), "words": w} for n, w in enumerate(words, 1)])
    assert "order_by=zone" in run(as_csv(rows), *SURPRISAL, "group=[]").refusal
    expected = [bits_after(" ".join(words[: int(r["zone"]) - 1]), r["words"]) for r in rows]
    assert bits_of(run(as_csv(rows), *SURPRISAL, "group=[]", "order_by=zone")) == expected


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (REGIONS, {}, r"item 4: region starts again within item=1.*group=\[item,condition\]"),
        (with_roles(REGIONS), {}, r"region starts again.*group=\[item,condition\]"),
        ([r | {"id": n} for n, r in enumerate(REGIONS, 1)], {}, "region starts again"),
        (REGIONS, {"split_sentences": False, "group": "condition"}, r"group=\[condition,item\]"),
        (sorted_by("region"), {}, "condition starts again"),
        (REGIONS, {"order_by": "region"}, "item 4: region is 1 for the second time"),
        (REGIONS, {"order_by": "condition"}, "'usual', but order_by needs a number"),
        (REGIONS, {"order_by": "region", "group": None}, "add group="),
        (sorted_by("region", with_roles(REGIONS)), {"group": BOTH}, "lie apart"),
        ([REGIONS[0], REGIONS[1] | {"item": ""}], {"group": BOTH}, "item 2: item is empty"),
        ([REGIONS[0], REGIONS[1] | {"item": math.nan}], {}, "item 2: item is empty"),
        ([*REGIONS[:2], REGIONS[2] | {"item": 1.0}], {}, "item=1.0 is item=1 on an earlier"),
        ([REGIONS[0], {"item": 1}, REGIONS[2]], {}, "item 2: there is no words"),
    ],
)
def test_a_group_that_would_join_the_wrong_rows_is_refused(rows, keys, message):
    with pytest.raises(UserError, match=message):
        bits(rows, **{"group": "item"} | keys)


def test_other_columns_of_a_sound_table_are_no_reason_to_refuse_it():
    chance = random.Random(0)
    rows = [
        {
            **row,
            "region": [2, 1, 3][row["region"] - 1] if row["condition"] == "odd" else row["region"],
            "critical": int(row["region"] == 2),
            "length": len(row["words"].split()),
            "time": chance.randrange(300, 304),
        }
        for row in REGIONS
    ]
    assert bits(rows, group=BOTH) == expected_bits(rows)
    fillers = [row | {"condition": ""} if row["item"] == 2 else row for row in REGIONS[:9]]
    assert bits(fillers, group=BOTH) == expected_bits(REGIONS[:9])


def test_a_storys_words_may_be_numbered_by_sentence():
    story = [row | {"item": 1} for row in WORDS]
    assert bits(story, group="item", split_sentences=True) == bits(WORDS, group="item")


@pytest.mark.parametrize(
    ("rows", "proposed"),
    [
        (WORDS, "item"),
        ([row for row in WORDS if row["words"] != "."], "item"),
        ([row | {"words": "слово"} for row in WORDS], "item"),
        ([row | {"words": "走る"} for row in WORDS], "item"),
        ([{"item": row["item"], "words": row["words"]} for row in WORDS], "item"),
        ([{"words": row["words"]} for row in WORDS], ""),
        (REGIONS, "item,condition"),
        ([row | {"words": row["words"].strip(" .")} for row in REGIONS], "item,condition"),
    ],
)
def test_words_or_regions_without_a_group_are_refused_with_the_one_to_add(rows, proposed):
    with pytest.raises(UserError, match=re.escape(f"'group=[{proposed}]'") + ".*group=false"):
        bits(rows)
    assert bits(rows, group=False) == [bits_after("", row["words"]) for row in rows]


@pytest.mark.parametrize("text", ["Yes.", "the baker sold", "犬が走るのを見ました"])
def test_short_sentences_need_no_group(text):
    rows = [{"list": n // 3, "item": n % 3, "words": text} for n in range(6)]
    assert bits(rows) == [bits_after("", text)] * 6


@pytest.mark.parametrize("name", ["in.csv", "-"])
def test_the_command_refuses_before_it_writes_a_row(name, run):
    assert "'group=[item]'" in run(as_csv(WORDS), *SURPRISAL, name=name).refusal
    partial = run(as_csv(REGIONS), *SURPRISAL, "group=[item]", name=name)
    assert "line 5: region starts again" in partial.refusal
    alone = run(as_csv(WORDS), *SURPRISAL, "group=false", name=name)
    assert bits_of(alone) == [bits_after("", row["words"]) for row in WORDS]


def test_a_group_that_returns_is_joined_in_a_file_and_refused_in_a_pipe(run):
    rows, keys = sorted_by("region"), (*SURPRISAL, "group=[item,condition]")
    assert bits_of(run(as_csv(rows), *keys)) == expected_bits(rows)
    assert (
        "line 6: item=1, condition=usual came earlier" in run(as_csv(rows), *keys, name="-").refusal
    )


def test_a_bad_row_in_a_group_is_refused(run):
    content = as_csv(REGIONS).replace("sold", "sold, again", 1)
    assert "line 3: there are 5 cells" in run(content, *SURPRISAL, "group=[item,condition]").refusal
    content = "\n".join(map(json.dumps, REGIONS[:3]))[1:]
    done = run(content, *SURPRISAL, "group=[item]", name="in.jsonl")
    assert "line 1: this is not valid JSON" in done.refusal


def test_a_line_break_in_a_cell_is_a_space_except_in_a_document(run):
    content = 'item,"time\n(ms)",words,other\n1,412,"The baker\r\nsold the boat .",a b\n'
    whole = "The baker sold the boat ."
    [row] = table_of(run(content, *SURPRISAL))
    assert (float(row["bits"]), row["time\n(ms)"]) == (bits_after("", whole), "412")
    assert run(content, "task=surprisal", "field=words").out.count("</s>") == 1
    assert bits([{"words": "The baker\nsold"}]) == [bits_after("", "The baker sold")]
    [predicted] = table_of(run(content, "task=predict", "field=words", "top=1"))
    assert predicted["word"] == "</s>"
    pair = as_csv([{"a": "The baker\nsold the boat .", "b": whole}])
    assert json.loads(run(pair, "task=pairs", "good=a", "bad=b").out)["ties"] == 1
    [scored] = csv.DictReader(io.StringIO(run(content, "task=score", "field=words").out))
    apart = model().log_probs(["The baker", "sold the boat ."]).sum()
    assert float(scored["log_prob"]) == pytest.approx(float(apart))


def test_an_empty_cell_gets_no_value(run):
    content = "item,words\n1,The baker\n1,\n1,sold\n2, \n"
    for keys in ([], ["group=[item]"]):
        found = bits_of(run(content, *SURPRISAL, *keys))
        assert list(map(math.isnan, found)) == [False, True, False, True]
    assert found[2] == bits_after("The baker", "sold")
    assert math.isnan(next(model().surprisal_table([""], per="row"))["bits"])


def test_a_field_is_matched_whatever_its_case_if_one_column_fits(run):
    rows = [{key.title(): value for key, value in row.items()} for row in REGIONS]
    keys = *SURPRISAL, "group=[item,condition]", "order_by=region"
    assert bits_of(run(as_csv(rows), *keys)) == expected_bits(REGIONS)
    assert bits(rows, group=BOTH) == expected_bits(REGIONS)
    json_lines = "\n".join(map(json.dumps, rows))
    by_word = table_of(run(json_lines, "task=surprisal", *keys[2:], name="in.jsonl"))
    assert list(by_word[0])[:4] == ["Item", "Condition", "Region", "sentence"]
    assert "several columns called words" in run("Words,WORDS\na,b\n", *SURPRISAL).refusal
    assert bits_of(run("Words,words\na,She\n", *SURPRISAL)) == [bits_after("", "She")]


def test_a_spreadsheet_of_one_column_is_not_scored_as_text(run):
    assert "fields phrase" in run("phrase\nThe baker sold the boat .\n", "task=score").refusal
