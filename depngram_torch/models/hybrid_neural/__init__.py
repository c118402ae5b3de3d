"""The hybrid, with its dependency term and its stops drawn from an LSTM."""

from depngram_torch.models.hybrid_neural.learner import NeuralLearner
from depngram_torch.models.hybrid_neural.model import NeuralModel
from depngram_torch.models.hybrid_neural.settings import NeuralSettings
from depngram_torch.models.registry import Family

FAMILY = Family(NeuralSettings, NeuralModel, NeuralLearner)
