"""The factors of trees that grow in reading order: for each pair h < m, h stops or takes word m.

p(word | head, previous words) mixes the N-gram model's orders and the dependency term:

    p = (Σ_d a_d part_d + g p_dep) / (Σ_d a_d mass_d + g)

With each a_d = 1 that is λ p_dep + (1 - λ) p_KN, for λ = g / (1 + g). Both a and g are
log-linear in what is known before the word, so p sums to 1 whatever the weights.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import cast

import torch
from torch import Tensor

from depngram_torch.chart.planned.right_edge import RightEdge
from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.counts.interpolated import Estimate
from depngram_torch.counts.keys import take
from depngram_torch.models.dependency.batch import IndexedBatch
from depngram_torch.models.dependency.factors import Factors
from depngram_torch.text.batches import NONE, Batch, bucket
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.vocabulary import BOS

TOKENS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class NgramBatch(IndexedBatch):
    # [order, length + 2]: what each order of an N-gram model gives this word, and all words.
    parts: Tensor = NONE
    masses: Tensor = NONE


@dataclass
class NgramTerm:
    """An interpolated N-gram model is a mixture of its orders, which a hybrid weighs anew."""

    corpus: Corpus
    # [2, order, words + sentences], on the CPU: what each order adds to the token's
    # probability (its part), and what it adds to all words together (its mass).
    orders: Tensor

    @classmethod
    def of(cls, ngrams: BackoffModel, corpus: Corpus) -> "NgramTerm":
        pieces = (corpus.lengths + 1).cumsum(0) // TOKENS_AT_ONCE
        sizes = pieces.unique_consecutive(return_counts=True)[1].tolist() or [0]
        rows = torch.arange(len(corpus)).split(sizes)
        return cls(corpus, torch.cat([_orders(ngrams, corpus.select(own)) for own in rows], dim=2))

    def batches(self, rows: Tensor, capacity: Callable[[int], int]) -> list[IndexedBatch]:
        buckets = bucket(self.corpus.lengths, rows, capacity)
        return [self.added_to(batch.with_tokens(self.corpus)) for batch in buckets]

    def added_to(self, batch: Batch) -> IndexedBatch:
        """The batch with `<s>` first, and with its `parts` and `masses`."""
        batch.tokens[0] = BOS
        positions = (torch.arange(batch.length + 2)[:, None] - 1).clamp_(min=0)
        places = self.corpus.starts[batch.rows] + batch.rows + positions.minimum(batch.lengths)
        parts, masses = self.orders[:, :, places]
        return batch.extended(NgramBatch, parts=parts, masses=masses)


def _orders(ngrams: BackoffModel, corpus: Corpus) -> Tensor:
    history, words = ngrams.histories(corpus)
    # With W_d the weight left for order d + 1 and below, those add W_d p_d in all.
    masses = ngrams.log_weights(history, len(words)).exp()
    lower = [ngrams.log_probs(history[:depth], words) for depth in range(ngrams.order)]
    running = torch.stack([masses * torch.stack(lower).exp(), masses])
    return running.diff(dim=1, prepend=torch.zeros_like(running[:, :1])).clamp_(min=0).cpu()


def ngram_features(masses: Tensor) -> Tensor:
    """[2 (order - 1), ...]: whether each context was seen, and how much it leaves to the rest."""
    # A GPU has no deterministic `cumsum` for floats.
    running = masses.cumsum(0) if masses.is_cpu else torch.stack(list(accumulate(masses)))
    left = running[:-1].clamp(min=1e-4).log() / 2
    return torch.cat([(masses[1:] > 0).to(left) - 0.5, left])


DEPTH = 3
PAIR_FEATURES = 3  # the head's distance, and the back-off weights of its two contexts


@lru_cache(maxsize=128)
def pair_factors(grammar: RightEdge, device: torch.device) -> Factors:
    """The history is: valence, head, the word before the head. Position 0 holds `<s>`."""
    with torch.inference_mode(False):
        heads, words = grammar.pairs()
        later, nothing = (words - heads > 1).long(), torch.zeros_like(heads)
        history = [(nothing, 0, later), (heads, 1, nothing), ((heads - 1).clamp(min=0), 1, nothing)]
        # In the printed tree the first word is the root, and takes the other dependents of `<s>`.
        printed = torch.where(heads == 0, later, heads)
        links = grammar.factors(words, nothing), grammar.factors(printed, nothing)
        return Factors(grammar, history, words, links, device)


@lru_cache(maxsize=128)
def pairs_of(grammar: RightEdge, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """[pairs]: the head, the word, and the valence, which is 0 if they are adjacent."""
    with torch.inference_mode(False):
        heads, words = grammar.pairs().to(device)
        return heads, words, (words - heads > 1).long()


def chart_rows(
    grammar: RightEdge, log_words: Tensor, log_stops: Tensor, log_goes: Tensor
) -> Tensor:
    """The chart's input from [pairs, batch] tensors. `<s>` never stops."""
    heads = pairs_of(grammar, log_words.device)[0]
    return grammar.factors(log_words + log_goes * (heads > 0)[:, None], log_stops)


def gate_shape(order: int) -> tuple[int, int, int]:
    """For each valence, and for each a_d and then g, a weight for each feature."""
    return 2, order + 1, 1 + 2 * (order - 1) + PAIR_FEATURES


def mix(
    grammar: RightEdge, batch: IndexedBatch, gathered: Estimate, floor: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The chart's input, and [pairs, batch]: the dependency term's share of each word.

    The last of the `weights` are the gate's, squashed into (0, 1) as all tuned weights are.
    """
    batch = cast(NgramBatch, batch)
    parts, masses, factors = batch.parts, batch.masses, pair_factors(grammar, floor.device)
    heads, words, later = pairs_of(grammar, floor.device)
    shape = gate_shape(len(parts))
    gate = 2 * weights[-math.prod(shape) :].logit().view(shape)
    features = torch.cat([torch.ones_like(masses[:1]), ngram_features(masses)])
    # [valence, order + 1, position, batch]
    logits = torch.tensordot(gate[..., :-PAIR_FEATURES], features, 1)
    scales = logits[:, :-1].exp()

    def by_pair(by_position: Tensor) -> Tensor:
        return take(by_position.flatten(0, 1), later * parts.shape[1] + words)

    pair_gate, context = take(gate[:, -1, -PAIR_FEATURES:], later)[..., None], factors.top.context
    pair_logits = pair_gate[:, 0] * (words - heads).to(gate).log()[:, None]
    for depth in range(DEPTH, 1, -1):
        backoff = gathered.words.backoff[depth].clamp(min=1e-4).log()
        pair_logits = pair_logits + pair_gate[:, depth - 1] * take(backoff, context)
        context = take(factors.depths[depth].shorter_context, context)
    weight = (by_pair(logits[:, -1]) + pair_logits - 1).exp()  # untuned, λ is about a quarter
    dependency = weight * factors.word_probs(gathered, floor, batch.tokens)
    both = by_pair((scales * parts).sum(1)) + dependency
    probs = both / (by_pair((scales * masses).sum(1)) + weight)
    stops = take(factors.stop_probs(gathered), factors.top.context)
    return chart_rows(grammar, probs.log(), stops.log(), (1 - stops).log()), dependency / both
