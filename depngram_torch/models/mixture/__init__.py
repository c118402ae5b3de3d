"""A linear interpolation of models that score word by word: p(w | h) = Σ_m λ_m p_m(w | h)."""

from depngram_torch.models.mixture.learner import MixtureLearner
from depngram_torch.models.mixture.model import MixtureModel
from depngram_torch.models.mixture.settings import MixtureSettings
from depngram_torch.models.registry import Family

FAMILY = Family(MixtureSettings, MixtureModel, MixtureLearner)
