"""Tiny trained models, and their probabilities worked out one tree at a time."""

import math
from functools import cache
from itertools import pairwise
from pathlib import Path

import torch

from depngram_torch.corpus.vocabulary import EOS
from depngram_torch.training.api import fit
from tests import enumeration

DATA = Path(__file__).parents[1] / "data"
TINY = (DATA / "tiny.txt").read_text().splitlines()
DEV = ["the cat barks", "a dog sleeps on the old mat", "cats see the dog", "the old cat sees a dog"]
SENTENCES = ["stop", "dogs bark", "the zebra sleeps", "a cat sees the dog", "old the mat on dog a"]


@cache
def trained(kind, **settings):
    options = {"iterations": 2, "dtype": "float64", "data": {"holdout": 0}} | settings
    return fit(TINY, kind, dev=DEV, device="cpu", **options).model


def history_of(ids, side, above):
    """The table's symbols for a factor of `enumeration.factors`; `ids[0]` is `</s>`."""
    symbols = [side, ids[above[0]]]
    for below, ancestor in pairwise(above):
        symbols.append(2 * ids[ancestor] + (0 < ancestor < below))
    return symbols


def tree_log_probs(model, sentence):
    """{heads: ln P(S, tree)}"""
    ids = [EOS, *map(model.vocabulary.id, sentence.split())]
    grammar = model.settings.grammar(1)

    @cache
    def log_prob(side, above, dependent):
        history = [torch.tensor([symbol]) for symbol in history_of(ids, side, above)]
        outcome = torch.tensor([ids[dependent]])
        return float(model.parameters.next_probs(history, outcome, grammar.direction).log())

    return {
        heads: sum(
            log_prob(*factor)
            for factor in enumeration.factors(heads, grammar.order, grammar.stops, grammar.valence)
        )
        for heads in enumeration.trees(len(ids) - 1, grammar.direction)
    }


def log_sum(values):
    total = sum(map(math.exp, values))
    return math.log(total) if total else -math.inf
