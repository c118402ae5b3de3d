"""Dynamic programs over projective trees. The chart knows positions, never words."""

from depngram_torch.chart.arcs import best_heads, log_partition, marginals
from depngram_torch.chart.crf import DependencyCRF

__all__ = ["DependencyCRF", "best_heads", "log_partition", "marginals"]
