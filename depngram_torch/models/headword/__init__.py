"""Gao & Suzuki's (2003) dependency language model over headwords."""

from depngram_torch.models.headword.learner import HeadwordLearner
from depngram_torch.models.headword.model import HeadwordModel, HeadwordSettings
from depngram_torch.models.registry import Family

FAMILY = Family(HeadwordSettings, HeadwordModel, HeadwordLearner)
