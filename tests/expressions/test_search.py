"""Expressions that were planted among random words are found whole, once, and alone."""

import pytest

from depngram_torch import UserError
from depngram_torch.expressions.search import Search
from depngram_torch.expressions.sketch import word_sketch
from tests.expressions.texts import parsed, planted


def chain(line):
    """Each word hangs from the one before it."""
    words = line.split()
    return words, list(range(len(words)))


def found(lines, **keys):
    entries = Search(**keys).expressions(parsed(map(chain, lines)))
    return {entry["expression"]: entry for entry in entries}


def counts(lines, **keys):
    return {expression: entry["count"] for expression, entry in found(lines, **keys).items()}


def test_an_expression_comes_whole_and_without_its_fragments():
    lines = planted({"take * into account": 30, "by and large": 20, "too rare": 4})
    assert counts(lines) == {"take … into account": 30, "by and large": 20}
    assert counts(lines, gaps=True) == {"take … into account": 30}
    assert counts(lines, word="AND") == {"by and large": 20}
    assert counts(lines, min_count=4)["too rare"] == 4


def test_a_short_list_is_the_start_of_a_longer_one():
    lines = planted({f"a{n} {'* ' * (n % 2)}b{n}": 6 + n for n in range(12)})
    entries = found(lines)
    assert len(entries) == 12 and list(found(lines, top=5)) == list(entries)[:5]
    scores = [entry["score"] for entry in entries.values()]
    assert scores == sorted(scores, reverse=True)


def test_the_tree_decides_how_far_apart_words_may_stand():
    lines = planted({"neither * * * * nor": 20})
    flat = [(line.split(), [0] + [1] * line.count(" ")) for line in lines]
    assert counts(lines) == {}
    assert [entry["expression"] for entry in Search().expressions(parsed(flat))] == [
        "neither … nor"
    ]


def test_repeated_lines_count_once():
    lines = planted({"red tape": 6})
    assert counts([*lines, *map(str.upper, lines), *["said only once"] * 50]) == {"red tape": 6}


def test_boilerplate_leaves_no_shreds():
    formula = "this message was sent from my small and shiny new phone"
    assert counts(planted({formula: 40, "red tape": 10})) == {"red tape": 10}


def test_near_copies_are_grouped():
    lines = planted(
        {"take * into account": 30, "takes * into account": 12, "taken into account": 9}
    )
    (entry,) = found(lines).values()
    assert entry["expression"] == "take … into account"
    assert entry["variants"] == {"takes … into account": 12, "taken into account": 9}


def test_words_that_take_turns_in_a_frame_are_grouped_unless_it_is_a_particle():
    def lines(pattern, words, count):
        return [
            f"a{n % 5} b{n % 7} {pattern.format(word, f'c{n % 11}', f'd{n % 6}')}"
            for word in words
            for n in range(count)
        ]

    def listed(pattern):
        text = lines(pattern, ["two"], 200) + lines(pattern, ["seven"], 100)
        entries = found(text + planted({}, 3000), gaps=True, word=pattern.split()[2], min_count=80)
        return {name: list(entry["variants"]) for name, entry in entries.items()}

    assert listed("{} {} points {}") == {"two … points": ["seven … points"]}
    assert listed("{} {} off") == {"two … off": [], "seven … off": []}


def test_a_function_word_keeps_its_side_in_a_near_copy():
    lines = planted({"of course": 60, "course of": 50, "red tape": 9, "tape red": 6}, 6000)
    lines += [f"x{n} of y{n}" for n in range(200)]
    assert set(counts(lines)) == {"of course", "course of", "red tape"}


def test_a_gap_that_holds_a_mark_counts_for_less():
    lines = planted({"said * , must": 20, "turn * * off": 20})
    flat = [(line.split(), [0] + [1] * line.count(" ")) for line in lines]
    first, second = Search().expressions(parsed(flat))
    assert (first["expression"], second["expression"]) == ("turn … off", "said … must")
    assert second["score"] < 0.8 * first["score"]


def test_fillers_and_examples_are_the_texts_own():
    lines = planted({"turn it off": 6, "turn the light off": 4, "turn * off": 10})
    flat = [(line.split(), [0] + [1] * line.count(" ")) for line in lines]
    (entry,) = Search(examples=3).expressions(parsed(flat))
    assert (entry["expression"], entry["count"]) == ("turn … off", 20)
    assert list(entry["fillers"][0].items())[:2] == [("it", 6), ("the light", 4)]
    assert len(entry["examples"]) == 3 and "the light" in entry["examples"][1]
    for example, line in zip(entry["examples"], entry["concordance"], strict=True):
        assert example == lines[line["line"] - 1]
        assert [line["words"][number - 1] for number in line["marked"]] == ["turn", "off"]


def test_words_keep_the_case_that_they_have_inside_a_sentence():
    lines = planted({"New York": 8, "new york": 2, "of course": 5})
    lines += [f"Of course x{n}" for n in range(9)]
    assert counts(lines) == {"of course": 14, "New York": 10}


def test_a_sketch_has_each_side_and_role():
    lines = [(["we", "eat", food, f"x{n}"], [2, 0, 2, 3]) for n, food in enumerate("aaabbc")]
    sketch = word_sketch(parsed(lines), "Eat")
    listed = {name: [(row["word"], row["count"]) for row in rows] for name, rows in sketch.items()}
    assert listed == {
        "left dependents": [("we", 6)],
        "right dependents": [("a", 3), ("b", 2)],
        "left heads": [],
        "right heads": [],
    }
    assert sketch["left dependents"][0]["score"] == 14  # the two words are never apart


@pytest.mark.parametrize("lines", [[], ["one"], [". . ."], ["a b", "b a"]], ids=str)
def test_too_little_text_gives_a_warning_and_nothing(lines, caplog):
    assert counts(lines) == {}
    assert "give more text" in caplog.text


def test_a_word_that_the_text_lacks_gets_near_spellings(caplog):
    assert counts(planted({"red tape": 6}), word="tapes") == {}
    assert "near spellings: tape" in caplog.text


@pytest.mark.parametrize("keys", [{"top": 0}, {"min_count": 1}, {"word": "a b"}], ids=str)
def test_bad_keys_are_refused(keys):
    with pytest.raises(UserError, match=next(iter(keys))):
        Search(**keys)
