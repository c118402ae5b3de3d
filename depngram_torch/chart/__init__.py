"""Dynamic programs over projective trees. The chart knows positions, never words."""

from depngram_torch.chart.arcs import best_heads, log_partition, marginals

__all__ = ["best_heads", "log_partition", "marginals"]
