"""What every model and learner provides, and the abilities that a model may add."""

# Each ability is registered as it is defined, so that a model without it can refuse its calls.
from depngram_torch.protocol import inspection, ngrams, sampling, trees

__all__ = ["inspection", "ngrams", "sampling", "trees"]
