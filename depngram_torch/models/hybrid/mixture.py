"""p(word | head, previous words): the N-gram's orders and the dependency term, mixed.

    p = (Σ_d a_d part_d + g p_dep) / (Σ_d a_d mass_d + g)

With each a_d = 1 that is λ p_dep + (1 - λ) p_KN, for λ = g / (1 + g). Both a and g are
log-linear in what is known before the word, so p sums to 1 whatever the weights.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from depngram_torch.counts.interpolated import Estimate
from depngram_torch.counts.keys import take
from depngram_torch.models.hybrid.edges import DEPTH, Edges
from depngram_torch.models.hybrid.ngram_term import ngram_features
from depngram_torch.text.batches import Batch

PAIR_FEATURES = 3  # the head's distance, and the back-off weights of its two contexts


def gate_shape(order: int) -> tuple[int, int, int]:
    """For each valence, and for each a_d and then g, a weight for each feature."""
    return 2, order + 1, 1 + 2 * (order - 1) + PAIR_FEATURES


@dataclass
class Mixed:
    factors: Tensor
    share: Tensor  # [pairs, batch]: the dependency term's part of the word's probability


def mix(edges: Edges, batch: Batch, gathered: Estimate, floor: Tensor, weights: Tensor) -> Mixed:
    """The last of the `weights` are the gate's, squashed into (0, 1) as all tuned weights are."""
    parts, masses, layout = batch["parts"], batch["masses"], edges.layout
    shape = gate_shape(len(parts))
    gate = 2 * weights[-math.prod(shape) :].logit().view(shape)
    features = torch.cat([torch.ones_like(masses[:1]), ngram_features(masses)])
    # [valence, order + 1, position, batch]
    logits = torch.tensordot(gate[..., :-PAIR_FEATURES], features, 1)
    scales = logits[:, :-1].exp()

    def by_pair(by_position: Tensor) -> Tensor:
        return take(by_position.flatten(0, 1), edges.later * parts.shape[1] + edges.words)

    pair_logits = _pair_logits(edges, gathered, gate[:, -1, -PAIR_FEATURES:])
    weight = (by_pair(logits[:, -1]) + pair_logits - 1).exp()  # untuned, λ is about a quarter
    dependency = weight * layout.word_probs(gathered, floor, batch["tokens"])
    both = by_pair((scales * parts).sum(1)) + dependency
    words = both / (by_pair((scales * masses).sum(1)) + weight)
    stops = take(layout.stop_probs(gathered), layout.top.context)
    return Mixed(edges.log_factors(words.log(), stops.log(), (1 - stops).log()), dependency / both)


def _pair_logits(edges: Edges, gathered: Estimate, weights: Tensor) -> Tensor:
    weights = take(weights, edges.later)[..., None]
    logits = weights[:, 0] * (edges.words - edges.heads).to(weights).log()[:, None]
    context = edges.layout.top.context
    for depth in range(DEPTH, 1, -1):
        backoff = gathered.words.backoff[depth].clamp(min=1e-4).log()
        logits = logits + weights[:, depth - 1] * take(backoff, context)
        context = take(edges.layout.layers[depth].shorter_context, context)
    return logits
