"""EM on `data/tiny.txt` by listing every tree. `python -m tests.tiny_em` prints `tiny-em.json`."""

import json
import math
from collections import Counter
from itertools import pairwise
from pathlib import Path

from tests import enumeration

TEXT = Path(__file__).parent / "data" / "tiny.txt"
ITERATIONS = 4


def ngram(words, side, above, dependent):
    """(history, word) of a tuple of positions. Position 0 is the root, or as a word the stop."""
    sides = [0 < head < below for below, head in pairwise(above)]
    return (side, *(words[head] for head in above), *sides), words[dependent]


def normalised(counts):
    totals = Counter()
    for (history, _), count in counts.items():
        totals[history] += count
    return {key: count / totals[key[0]] for key, count in counts.items()}


def nats_a_word(order, direction, stops):
    """The training set's cross-entropy before each iteration."""
    sentences = [line.split() for line in TEXT.read_text().splitlines()]
    forests, counts = [], Counter()
    for sentence in sentences:
        words, trees = [None, *sentence], enumeration.trees(len(sentence), direction)
        tuples = [enumeration.factors(heads, order, stops) for heads in trees]
        forests.append([[ngram(words, *factor) for factor in tree] for tree in tuples])
        counts.update(ngram(words, *factor) for factor in set().union(*tuples))
    types = len(set().union(*sentences))
    probs = normalised(counts) if stops else dict.fromkeys(counts, 1 / types)
    for _ in range(ITERATIONS):
        counts, log_likelihood = Counter(), 0
        for forest in forests:
            weights = [math.prod(probs[key] for key in tree) for tree in forest]
            total = sum(weights)
            log_likelihood += math.log(total)
            for tree, weight in zip(forest, weights, strict=True):
                for key in tree:
                    counts[key] += weight / total
        probs = normalised(counts)
        yield -log_likelihood / sum(map(len, sentences))


def rows():
    for order in (2, 3, 4):
        for direction in ("both", "left", "right"):
            curve = [round(math.exp(nats), 8) for nats in nats_a_word(order, direction, True)]
            settings = {"model": "depngram", "order": order, "direction": direction}
            yield settings | {"train_perplexity": curve}
    for direction in ("both", "left"):
        curve = [round(nats / math.log(2), 8) for nats in nats_a_word(2, direction, False)]
        yield {"model": "pdg", "direction": direction, "train_entropy": curve}


if __name__ == "__main__":
    print("[\n" + ",\n".join(f" {json.dumps(row)}" for row in rows()) + "\n]")
