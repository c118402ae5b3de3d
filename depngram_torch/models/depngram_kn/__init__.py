"""The dependency N-gram model with valence, Kneser-Ney smoothing and cross-validated EM."""

from depngram_torch.models.depngram_kn.learner import DepngramKnLearner
from depngram_torch.models.depngram_kn.model import DepngramKnModel, DepngramKnSettings
from depngram_torch.models.registry import Family

FAMILY = Family(DepngramKnSettings, DepngramKnModel, DepngramKnLearner)
