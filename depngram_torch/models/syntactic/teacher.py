"""The teacher: a model that parses the training text once, and is then no longer needed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from depngram_torch.corpus.dataset import Dataset
from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.em.charted import heads_corpus
from depngram_torch.models import store
from depngram_torch.models.dmv import EntropyAside
from depngram_torch.models.registry import family
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.learner import Budget, Learner, MemoryEstimate, Stage, StateDict, Step
from depngram_torch.protocol.trees import Parsing
from depngram_torch.runtime.device import Runtime
from depngram_torch.runtime.ranks import Ranks
from depngram_torch.settings import from_mapping
from depngram_torch.text.projective import lift

PARSED_AT_ONCE = 4096  # sentences
# The penalty finds the relative clauses that agreement must cross.
PARSER_KEYS = {"folds": 0, "projective": True, "second_subject": 20}
PARSER_EPOCHS, FEW_TREES = 16, 30_000  # with fewer given words, more self-training pays


class Teacher:
    """The run at `path`; or else `parser` if there are given trees, and `dmv` if there are none.

    Each rank trains the same teacher, which is small, and then parses its share of the text.
    """

    def __init__(self, path: str | None, data: Dataset, runtime: Runtime) -> None:
        self.data, self.runtime = data, runtime
        self.loaded = require(store.load(path, runtime.device), Parsing) if path else None
        self.learner = None if path else _learner(data, replace(runtime, ranks=Ranks()))

    def budgets(self) -> list[Budget]:
        own = self.learner.budgets() if self.learner else []
        if own and 0 < sum(map(len, self.data.trees)) < FEW_TREES:
            own[-1] = replace(own[-1], iterations=PARSER_EPOCHS)
        named = (Budget(f"teacher_{b.name}", b.iterations, adjustable=False) for b in own)
        return [*named, Budget("teacher_trees", 1, adjustable=False)]

    def memory(self) -> MemoryEstimate:
        return self.learner.memory() if self.learner else MemoryEstimate()

    def stage(self, kept: Sequence[StateDict], iterations: int) -> Stage:
        if self.learner and len(kept) < len(self.learner.budgets()):
            return EntropyAside(self.learner.stage(kept, iterations))
        model = require(self.learner.model(kept), Parsing) if self.learner else self.loaded
        assert model is not None
        return _Trees(model, self.data, self.runtime.ranks)


def _learner(data: Dataset, runtime: Runtime) -> Learner[Any]:
    kind, keys = ("parser", PARSER_KEYS) if data.trees else ("dmv", {})
    text = data.train.followed_by(data.trees) if data.trees else data.train
    vocabulary = Vocabulary.ranked(text.token_counts())
    trees = [replace(tree, lemmas=None, xpos=None, features=None) for tree in data.trees]
    own = Dataset(text, [], [], vocabulary, data.preprocessing, trees=trees)
    return family(kind).learner(from_mapping(family(kind).settings, keys, "model"), own, runtime)


class _Trees(Stage):
    """Its one iteration gives `heads`: those of the training words, end to end."""

    def __init__(self, teacher: Parsing[Any], data: Dataset, ranks: Ranks) -> None:
        self.teacher, self.data, self.ranks = teacher, data, ranks
        teacher.length_limit = None

    def start(self) -> StateDict:
        return {}

    def step(self, state: StateDict, iteration: int) -> Step:
        starts = range(0, len(self.data.train), PARSED_AT_ONCE)
        found = self.ranks.divide([partial(self._parse, n) for n in starts], torch.device("cpu"))
        return Step({}, {"heads": torch.cat([own["heads"] for own in found])})

    def _parse(self, start: int) -> StateDict:
        sentences = self.data.train[start : start + PARSED_AT_ONCE]
        if (own := self.teacher.preprocessing) != self.data.preprocessing:
            sentences = [replace(s, tokens=own.tokens(s.words)) for s in sentences]
        trees = self.teacher.parse(sentences)
        # In a sentence that the teacher cannot parse, each word's head is the one before it.
        heads = [lift(tree.heads or range(len(tree.words))) for tree in trees]
        return {"heads": heads_corpus(heads).ids.int()}
