"""A tiny model of each kind. `python -m tests.contract [KIND]` saves any that is missing."""

import json
import os
import sys
from pathlib import Path

from depngram_torch import save
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.models.registry import KINDS, family
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.training.api import fit
from depngram_torch.upgrade import FORMAT_VERSION

DATA = Path(__file__).parent / "data"
TREEBANK = DATA / "tiny.conllu"
SENTENCES = [
    "the dog barks",
    "stop",
    "a cat sees the old dog",
    "the zebra sleeps",
    "dogs see a cat",
]
# A text with one expression, among enough other words to tell it from chance.
RECURRING = [f"the old {word}" for word in ("dog barks", "cat", "mat", "dogs", "stop")]
RECURRING += [f"word{number}" for number in range(200)]
TEACHER = str(DATA / "saved" / "format3" / "parser")
MEMBERS = [DATA / "saved" / "format2" / "kneser_ney", DATA / "pruned.arpa"]
SETTINGS = {  # for the kinds whose defaults are too large, or that have none
    "dmv": {"classes": [3, 4]},
    "parser": {"classes": [3, 4], "size": 8, "networks": 1, "folds": 2},
    "depngram": {"order": 3},
    "depngram_kn": {"order": 3},
    "hybrid_neural": {"size": 8},
    "syntactic": {"size": 8, "teacher": TEACHER},
    "kneser_ney": {"order": 3},
    "arc_standard": {"trees": 2},
    "mixture": {"members": MEMBERS},
}


def train_tiny(kind, sentences=None, **options):
    treebank = list(read_sentences(TREEBANK, Preprocessing()))
    splits = (treebank, treebank[:3]) if sentences is None else (sentences, None)
    data = {"holdout": 0, "tune_on_repeats": True}
    defaults = {"iterations": 2, "data": data, "device": "cpu"} | SETTINGS.get(kind, {})
    if family(kind).settings.default_text == "trees":
        defaults["treebank"] = splits[0]
    options = defaults | options
    return fit(splits[0], kind, dev=splits[1], **options)


if __name__ == "__main__":
    MEMBERS[:] = map(os.path.relpath, MEMBERS)  # a stored mixture names its members
    SETTINGS["syntactic"]["teacher"] = os.path.relpath(TEACHER)
    for kind in sys.argv[1:] or KINDS:
        folder = DATA / "saved" / f"format{FORMAT_VERSION}" / kind
        if not folder.exists():  # a released model is never written again
            folder.mkdir(parents=True)
            model = train_tiny(kind).model
            save(model, folder)
            scores = dict(
                zip(SENTENCES, map(str, model.log_probs(SENTENCES).tolist()), strict=True)
            )
            (folder / "scores.json").write_text(json.dumps(scores, indent=1) + "\n")
