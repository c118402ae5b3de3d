from itertools import product

import jiwer
import pytest
from hypothesis import given
from hypothesis import strategies as st

from depngram_torch.rescoring.error_rates import ErrorCounts, count_errors, p_value

WORDS = st.sampled_from(["a", "an", "the", "then", "Ä"])


def lines(shortest):
    return st.lists(WORDS, min_size=shortest, max_size=7).map(" ".join)


@pytest.mark.parametrize(("unit", "outside"), [("word", jiwer.wer), ("char", jiwer.cer)])
@given(st.lists(st.tuples(lines(1), lines(0), lines(0)), min_size=1, max_size=4))
def test_rates_equal_jiwers(unit, outside, utterances):
    tally = ErrorCounts(unit)
    for reference, *hypotheses in utterances:
        tally.add(reference, count_errors(reference, hypotheses, unit), 0, 1)
    references, firsts, chosen = map(list, zip(*utterances, strict=True))
    oracle = [min(texts, key=lambda text: outside(truth, text)) for truth, *texts in utterances]
    report = tally.report()
    assert report["baseline_error_rate"] == pytest.approx(outside(references, firsts))
    assert report["error_rate"] == pytest.approx(outside(references, chosen))
    assert report["oracle_error_rate"] == pytest.approx(outside(references, oracle))


def test_segmentation_and_decomposed_accents_are_not_errors():
    assert count_errors("川の橋を渡る", ["川 の 橋 を 渡る", "川 の 箸 を 渡る"], "char") == [0, 1]
    assert count_errors("café  noir", ["cafe\u0301\tnoir "], "word") == [0]


@given(st.lists(st.integers(-4, 4), max_size=8))
def test_the_p_value_equals_trying_every_sign(differences):
    totals = [sum(signed) for signed in product(*((d, -d) for d in differences))]
    extreme = sum(abs(total) >= abs(sum(differences)) for total in totals)
    assert p_value(differences) == pytest.approx(extreme / len(totals))
