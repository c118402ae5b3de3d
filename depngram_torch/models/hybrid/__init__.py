"""Dependency terms mixed word by word with N-gram models, and summed exactly over trees."""

from depngram_torch.models.hybrid.learner import HybridLearner
from depngram_torch.models.hybrid.model import HybridModel
from depngram_torch.models.hybrid.settings import CountedSettings
from depngram_torch.models.registry import Family

FAMILY = Family(CountedSettings, HybridModel, HybridLearner)
