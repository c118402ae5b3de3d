"""Small treebanks for the tests."""

import random
from functools import cache

from depngram_torch.text.sentence import Sentence
from depngram_torch.training.api import fit

# (word kind, head, label) for each word. The last shape has crossing arcs.
SHAPES = (
    [("noun", 2, "subj"), ("verb", 0, "root")],
    [("det", 2, "mod"), ("noun", 3, "subj"), ("verb", 0, "root")],
    [("det", 2, "mod"), ("noun", 3, "subj"), ("verb", 0, "root"), ("noun", 3, "mod")],
    [("noun", 2, "subj"), ("verb", 0, "root"), ("det", 1, "mod")],
)


def treebank(count, seed=0, nouns=3):
    """A noun chooses its verb, so that there is something for the forest to find."""
    chance = random.Random(seed)
    sentences = []
    for line in range(count):
        kinds, heads, labels = map(list, zip(*SHAPES[line % len(SHAPES)], strict=True))
        noun = chance.randrange(nouns)
        spelt = {"det": chance.choice(["the", "a"]), "noun": f"n{noun}", "verb": f"v{noun % 2}"}
        words = [spelt[kind] for kind in kinds]
        tags = ["V" if kind == "verb" else "N" for kind in kinds]
        sentences.append(Sentence(words, words, line + 1, tags, heads, labels))
    return sentences


def conllu(sentences):
    blocks = []
    for s in sentences:
        rows = enumerate(zip(s.words, s.tags, s.heads, s.labels, strict=True), 1)
        blocks.append(
            "".join(f"{i}\t{w}\t_\t{t}\t{t}\t_\t{h}\t{a}\t_\t_\n" for i, (w, t, h, a) in rows)
        )
    return "\n".join(blocks) + "\n"


def run(train, dev=None, **settings):
    data = {"holdout": 0, "tune_on_repeats": True}
    settings = {"trees": 3, "data": data, "device": "cpu", **settings}
    return fit(train, "arc_standard", dev=dev, iterations=1, **settings)


@cache
def trained(labelled=True):
    """Strong priors keep it unsure, so that many derivations matter."""
    priors = {"transition_sigma": 0.1, "tag_sigma": 0.1}
    return run(treebank(80), treebank(12, 1), labelled=labelled, dtype="float64", **priors).model
