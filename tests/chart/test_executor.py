import math

import numpy as np
import pytest
import torch

from depngram_torch.chart import inside
from depngram_torch.chart.planned import plan as plans
from depngram_torch.chart.planned.executor import expectations, log_max, log_totals, plain_totals
from depngram_torch.chart.planned.plan import plan_for
from depngram_torch.chart.planned.projective import LONG_SUMS, Projective
from depngram_torch.chart.planned.right_edge import RightEdge
from tests import enumeration

CPU = torch.device("cpu")
LENGTHS = range(1, 7)
DIRECTIONS = ("both", "left", "right")


def derivations(grammar, length):
    """[derivations, factors]: which of the plan's factors each one uses."""
    plan = plan_for(grammar, CPU)
    if isinstance(grammar, RightEdge):
        pairs = [tuple(pair) for pair in grammar.pairs().T.tolist()]
        names = [(*pair, False) for pair in pairs] + [(*pair, True) for pair in pairs if pair[0]]
        listed = enumeration.right_edge_derivations(length, grammar.window)
    else:
        sides, above, dependents = grammar.describe(plan.factors)
        above = map(tuple, torch.stack(above).T.tolist())
        names = list(zip(sides.tolist(), above, dependents.tolist(), strict=True))
        listed = [
            enumeration.factors(heads, grammar.order, grammar.stops, grammar.valence)
            for heads in enumeration.trees(length, grammar.direction)
            if all(abs(w - h) <= (grammar.longest_link or 6) for w, h in enumerate(heads, 1) if h)
        ]
    place = {name: index for index, name in enumerate(names)}
    uses = torch.zeros(len(listed), len(plan.factors), dtype=torch.float64)
    for row, derivation in zip(uses, listed, strict=True):
        row[[place[name] for name in derivation]] = 1
    return uses


def scores_of(kind, shape):
    generator = torch.Generator().manual_seed(0)
    scores = torch.randn(shape, generator=generator, dtype=torch.float64)
    if kind == "ties":
        return scores.round().clamp(0, 1)
    if kind == "holes":
        return scores.masked_fill(torch.rand(shape, generator=generator) < 0.1, -math.inf)
    return {"random": 3 * scores, "impossible": scores - math.inf}[kind]


GRAMMARS = [
    *(
        Projective(6, order, side, True, valence)
        for order in (2, 3, 4)
        for side in DIRECTIONS
        for valence in (False, True)
    ),
    *(Projective(6, 2, side) for side in DIRECTIONS),
    Projective(6, 2, "both", True, True, longest_link=2),
    Projective(6, 3, "left", True, True, longest_link=3),
    *(RightEdge(6, window) for window in (None, 1, 2, 3, 5, 6)),
]


@pytest.mark.parametrize("grammar", GRAMMARS, ids=str)
def test_a_padded_batch_matches_enumeration(grammar):
    plan, lengths = plan_for(grammar, CPU), torch.tensor(LENGTHS)
    listed = [derivations(grammar, length) for length in LENGTHS]
    assert torch.cat(listed).any(0).all(), "the plan has a factor that no tree uses"
    for kind in ("random", "ties", "holes", "impossible"):
        factors = scores_of(kind, (len(plan.factors), len(lengths)))
        totals, counts = expectations(plan, factors, lengths)
        best, used = expectations(plan, factors, lengths, log_max)
        for column, uses in enumerate(listed):
            scores = torch.where(uses > 0, factors[:, column], 0).sum(1)
            torch.testing.assert_close(totals[column], scores.logsumexp(0))
            torch.testing.assert_close(counts[:, column], scores.softmax(0).nan_to_num() @ uses)
            torch.testing.assert_close(best[column], scores.max())
            if scores.max() == -math.inf:
                assert not used[:, column].any()
            else:
                (chosen,) = (uses == used[:, column]).all(1).nonzero()
                torch.testing.assert_close(scores[chosen][0], scores.max())


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_compiled_chart_equals_the_papers_recursion(order):
    grammar = Projective(7, order, stops=True)
    plan, root = plan_for(grammar, CPU), grammar.length + 1
    factors = scores_of("random", (len(plan.factors), 1)).requires_grad_()
    sides, above, dependents = grammar.describe(plan.factors)
    names = zip(sides.tolist(), dependents.tolist(), *(a.tolist() for a in above), strict=True)
    probs = dict(zip(names, factors[:, 0].exp(), strict=True))

    def p(d):
        ancestors = [position % root for position in d[1:]]
        if d[0] in (inside.STOP_LEFT, inside.STOP_RIGHT):
            return probs[1 + (d[0] == inside.STOP_RIGHT), 0, *ancestors]
        return probs[0 if d[1] == root else 1 + (d[0] > d[1]), d[0], *ancestors]

    total = inside.sentence_probability(p, grammar.length, order).log()
    totals, counts = expectations(plan, factors, torch.tensor([grammar.length]))
    torch.testing.assert_close(totals[0], total)
    torch.testing.assert_close(counts, torch.autograd.grad(total, factors)[0])


@pytest.mark.parametrize("single", [torch.tensor, np.float32])
def test_the_recursion_does_not_underflow_on_single_precision_factors(single):
    """Each of the C(3n - 2, n - 1) / n trees has n words and 2n stops."""
    factor = single(1 / 64)
    total = inside.sentence_probability(lambda d: factor, 20, 2)
    assert math.log(total) == pytest.approx(math.log(math.comb(58, 19) / 20) - 60 * math.log(64))


@pytest.mark.parametrize(
    ("direction", "expected"), [("both", [1, 2, 7, 30, 143, 728]), ("left", [1, 1, 2, 5, 14, 42])]
)
def test_tree_counts_are_the_known_sequences(direction, expected):
    plan = plan_for(Projective(6, 3, direction), CPU)
    totals = log_totals(plan, torch.zeros(len(plan.factors), 6), torch.tensor(LENGTHS))
    assert totals.exp().round().tolist() == expected


@pytest.mark.parametrize(
    "grammar",
    [Projective(24), Projective(12, 3, "both", True, True), RightEdge(20), RightEdge(20, 4)],
    ids=str,
)
@pytest.mark.parametrize("sentences", [1, 5])
def test_long_sentences_match_the_plain_chart(grammar, sentences):
    plan = plan_for(grammar, CPU)
    factors = (50 * scores_of("holes", (len(plan.factors), sentences))).requires_grad_()
    lengths = grammar.length - torch.arange(sentences)
    totals, counts = expectations(plan, factors, lengths)
    plain = plain_totals(plan, factors, lengths)
    torch.testing.assert_close(totals, plain)
    torch.testing.assert_close(counts, torch.autograd.grad(plain.sum(), factors)[0])


@pytest.mark.parametrize("multiroot", [False, True])
def test_the_splits_of_a_long_chart_change_no_value(multiroot):
    def counts(length):
        grammar = Projective(length, 3, multiroot=multiroot)
        plan = plan_for(grammar, CPU)
        positions = tuple(grammar.positions(plan.factors))
        totals, used = expectations(plan, scores[positions], torch.tensor([7, 12]))
        return totals, torch.zeros_like(scores).index_put_(positions, used)

    scores = scores_of("random", (LONG_SUMS + 1,) * 3 + (2,))
    torch.testing.assert_close(counts(LONG_SUMS), counts(12))


def test_totals_are_differentiable():
    plan, lengths = plan_for(Projective(3, 3, stops=True), CPU), torch.tensor([3, 2])
    factors = scores_of("random", (len(plan.factors), 2)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: log_totals(plan, x, lengths), factors, fast_mode=True)


@pytest.mark.parametrize(
    "grammar",
    [
        Projective(9, 3, stops=True),
        Projective(20, 2, "left", True),
        RightEdge(9),
        RightEdge(60, 6),
        Projective(60, 2, "both", True, True, longest_link=8),
    ],
    ids=str,
)
def test_size_estimates_are_near_the_real_plan(grammar):
    plan = plan_for(grammar, CPU)
    assert 0.6 < grammar.factor_estimate() / len(plan.factors) < 1.6
    assert 0.6 < grammar.term_estimate() / plan.terms < 1.6


def test_the_plan_cache_is_bounded(monkeypatch):
    plan_for.cache_clear()
    full = plans.CACHED_TERMS  # as if 1,000 terms filled the cache
    monkeypatch.setattr(plan_for.cache, "getsizeof", lambda p: min(full, p.terms * full // 1000))
    small = plan_for(Projective(7, 2, "right"), CPU)
    assert plan_for(Projective(7, 2, "right"), CPU) is small
    plan_for(Projective(29, 2, "right"), CPU)
    assert plan_for(Projective(7, 2, "right"), CPU) is not small
    plan_for.cache_clear()
