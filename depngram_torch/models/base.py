"""The base class under its released name."""

from depngram_torch.protocol.model import ModelSettings, Stored, TrainedModel

LanguageModel = TrainedModel

__all__ = ["LanguageModel", "ModelSettings", "Stored"]
