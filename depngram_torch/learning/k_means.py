"""k-means on the unit sphere, and a variant whose clusters are equally large."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from depngram_torch.runtime.indexing import total_by

POINTS_AT_ONCE = 4096
BISECTION_ROUNDS = 10


def k_means(points: Tensor, weights: Tensor, centres: Tensor, rounds: int) -> Tensor:
    """Improve [clusters, dimensions] `centres`. One that has no points stays where it is."""
    for _ in range(rounds):
        sums = total_by(nearest_centres(points, centres), points * weights[:, None], len(centres))
        centres = normalize(sums + 1e-6 * centres)
    return centres


def nearest_centres(points: Tensor, centres: Tensor) -> Tensor:
    return torch.cat([(some @ centres.T).argmax(1) for some in points.split(POINTS_AT_ONCE)])


def draw_centres(points: Tensor, weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """[count, dimensions]: the start of k-means++, which favours points far from those drawn."""
    centres, distances = points.new_empty(count, points.shape[1]), torch.ones_like(weights)
    for centre in centres:
        chances = weights * distances.clamp(min=1e-6) ** 2
        centre.copy_(points[torch.multinomial(chances, 1, generator=generator)[0]])
        distances = distances.minimum(1 - points @ centre)
    return centres


def equal_clusters(rows: Tensor, vectors: Tensor, size: int) -> list[Tensor]:
    """Cluster some `rows` of `vectors`, `size` in each but the last, by repeated 2-means."""
    if len(rows) <= size:
        return [rows]
    first = -(-len(rows) // size) // 2 * size
    points = vectors[rows] - vectors[rows].mean(0)
    direction = torch.linalg.eigh(points.T @ points).eigenvectors[:, -1]
    for _ in range(BISECTION_ROUNDS):
        order = (points @ direction).argsort(descending=True, stable=True)
        direction = points[order[:first]].mean(0) - points[order[first:]].mean(0)
    halves = rows[order[:first]], rows[order[first:]]
    return [cluster for half in halves for cluster in equal_clusters(half, vectors, size)]
