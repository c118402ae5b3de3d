"""A language model whose trees are syntax: a shift-reduce parser that generates its words.

The `network` learns the `derivation` of each of its `teacher`'s trees. The chart then sums over
all trees, and `stacks` runs the same sum from left to right, for the `scorer` and the measures.
"""

from depngram_torch.models.registry import Family
from depngram_torch.models.syntactic.learner import SyntacticLearner
from depngram_torch.models.syntactic.model import SyntacticModel
from depngram_torch.models.syntactic.settings import SyntacticSettings

FAMILY = Family(SyntacticSettings, SyntacticModel, SyntacticLearner)
