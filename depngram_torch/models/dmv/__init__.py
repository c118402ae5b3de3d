"""The dependency model with valence (Klein & Manning 2004), on word classes induced from the text.

In the order of training: `spelling` and `classes` cluster the words, `roles` finds the function
words, verbs and modifiers among them, and `learner` runs EM on the `grammar` under the `biases`.
"""

from depngram_torch.models.dmv.learner import DmvLearner
from depngram_torch.models.dmv.model import DmvModel
from depngram_torch.models.dmv.settings import DmvSettings
from depngram_torch.models.dmv.start import DmvStart
from depngram_torch.models.registry import Family

__all__ = ["FAMILY", "DmvLearner", "DmvModel", "DmvSettings", "DmvStart"]

FAMILY = Family(DmvSettings, DmvModel, DmvLearner)
