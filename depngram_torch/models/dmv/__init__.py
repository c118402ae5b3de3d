"""The dependency model with valence (Klein & Manning 2004), on word classes induced from the text.

In the order of training: `spelling` and `classes` cluster the words, `roles` finds the function
words, verbs and modifiers among them, and `learner` runs EM on the `grammar` under the `biases`.
"""

from depngram_torch.models.dmv.learner import DmvLearner, on_one_thread
from depngram_torch.models.dmv.lexicon import ClassedText, Lexicon
from depngram_torch.models.dmv.links import likely_heads
from depngram_torch.models.dmv.model import DmvModel
from depngram_torch.models.dmv.roles import FUNCTION, LEAN, MODIFIER, VERB
from depngram_torch.models.dmv.settings import DmvSettings
from depngram_torch.models.dmv.spelling import code_points
from depngram_torch.models.dmv.start import DmvStart, EntropyAside
from depngram_torch.models.dmv.type_counts import EDGE, TypeCounts
from depngram_torch.models.registry import Family

__all__ = [
    "EDGE",
    "FAMILY",
    "FUNCTION",
    "LEAN",
    "MODIFIER",
    "VERB",
    "ClassedText",
    "DmvLearner",
    "DmvModel",
    "DmvSettings",
    "DmvStart",
    "EntropyAside",
    "Lexicon",
    "TypeCounts",
    "code_points",
    "likely_heads",
    "on_one_thread",
]

FAMILY = Family(DmvSettings, DmvModel, DmvLearner)
