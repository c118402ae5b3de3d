"""Kim, Pate & Johnson's (2014) generative arc-standard parser, trained on a treebank."""

from depngram_torch.models.arc_standard.learner import ArcStandardLearner
from depngram_torch.models.arc_standard.model import ArcStandardModel, ArcStandardSettings
from depngram_torch.models.registry import Family

FAMILY = Family(ArcStandardSettings, ArcStandardModel, ArcStandardLearner)
