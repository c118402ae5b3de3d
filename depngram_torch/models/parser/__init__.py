"""A tagger and a labelled parser, from raw text and a few trees.

`dmv` and the word `vectors` come from the raw text. The `linear` models learn from the trees, and
annotate raw text for the `network`s to learn from (`self_training`). The `ensemble` of both parses.
"""

from depngram_torch.models.parser.learner import ParserLearner
from depngram_torch.models.parser.model import ParserModel
from depngram_torch.models.parser.settings import ParserSettings
from depngram_torch.models.registry import Family

FAMILY = Family(ParserSettings, ParserModel, ParserLearner)
