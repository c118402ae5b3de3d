import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import depngram_torch
from depngram_torch.models.headword import lattice
from depngram_torch.models.headword.lattice import best_paths
from depngram_torch.models.headword.lexicon import units
from tests.models.headword.reference import japanese

KANA = st.lists(st.sampled_from(["はし", "かわ", "の", "は", "に", "はじ", "を", "ぬ"]), max_size=4)


@pytest.fixture(scope="module", params=[1, 2])
def model(request):
    return depngram_torch.train(japanese(), "headword", cutoff=request.param)


def best(model, lines, count):
    return best_paths([units(line) for line in lines], model.lexicon, model.scorer.trigram, count)


def every_path(kana):
    """(spellings, ln P(kana | words)), straight from the training sentences."""
    if not kana:
        return [((), 0.0)]
    seen = [pair for s in japanese() for pair in zip(s.words, s.readings, strict=True)]
    options = [
        (word, reading, seen.count((word, reading)) / sum(other == word for other, _ in seen))
        for word, reading in set(seen)
        if kana.startswith(reading)
    ]
    if all(reading != kana[0] for _, reading in seen):
        options.append((kana[0], kana[0], 1))
    return [
        ((word, *rest), math.log(prob) + score)
        for word, reading, prob in options
        for rest, score in every_path(kana[len(reading) :])
    ]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(KANA.map("".join), min_size=1, max_size=3), st.sampled_from([1, 7, 100]))
def test_the_best_paths_equal_exhaustive_search(model, lines, count):
    lines = [*lines, "かわのはしにはかわのはし"]
    assert len(every_path(lines[-1])) > 100
    found = best(model, lines, count)
    for number, line in enumerate(lines):
        spellings, readings = zip(*every_path(line), strict=True)
        words = model.scorer.trigram.sentence_log_probs(model.vocabulary.encode(spellings))
        truth = {s: w + r for s, w, r in zip(spellings, words.tolist(), readings, strict=True)}
        rows = (found.lines == number).nonzero().flatten().tolist()
        paths, scores = [tuple(found.spellings[row]) for row in rows], found.scores[rows].tolist()
        assert len(set(paths)) == len(paths)
        assert scores == pytest.approx(sorted(truth.values(), reverse=True)[:count], abs=1e-9)
        assert scores == pytest.approx([truth[path] for path in paths], abs=1e-9)


def test_a_line_converts_the_same_in_any_batch(model, monkeypatch):
    lines = ["かわのはしにはかわのはし", "", "はしとかわ"]
    together = best(model, lines, 20)
    monkeypatch.setattr(lattice, "BATCH_UNITS", 1)
    apart = best(model, lines, 20)
    assert apart.spellings == together.spellings
    assert apart.lines.equal(together.lines) and apart.scores.equal(together.scores)


@pytest.mark.parametrize(
    ("kana", "words"),
    [
        ("ぬわたるゑ", ["ぬ", "渡る", "ゑ"]),
        ("UTF8のぱん", ["UTF8", "の", "パン"]),
        ("ワタシは川", ["私", "は", "川"]),
        (" は \u3000し ", ["歯", " 詩"]),
        ("は\u309aん", ["パン"]),
    ],
)
def test_what_has_no_entry_passes_through(model, kana, words):
    found = best(model, [kana], 100)
    assert words in found.spellings[:2]
