"""Dynamic programs over dependency trees. The chart knows positions, never words."""

from depngram_torch.chart.arcs import best_heads, log_partition, marginals
from depngram_torch.chart.crf import Dependency2oCRF, DependencyCRF, DependencyNgramCRF, MatrixTree

__all__ = [
    "Dependency2oCRF",
    "DependencyCRF",
    "DependencyNgramCRF",
    "MatrixTree",
    "best_heads",
    "log_partition",
    "marginals",
]
