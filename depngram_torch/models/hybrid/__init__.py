"""A dependency term mixed word by word with an N-gram model, and summed exactly over trees."""

from depngram_torch.models.hybrid.learner import HybridLearner
from depngram_torch.models.hybrid.model import CountedSettings, HybridModel
from depngram_torch.models.registry import Family

FAMILY = Family(CountedSettings, HybridModel, HybridLearner)
