"""The N-gram model's side of a hybrid, worked out once for each token."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from depngram_torch.counts.backoff import BackoffModel
from depngram_torch.text.batches import Batch, bucket
from depngram_torch.text.corpus import Corpus
from depngram_torch.text.vocabulary import BOS


@dataclass
class NgramTerm:
    """An interpolated N-gram model is a mixture of its orders, which a hybrid weighs anew."""

    corpus: Corpus
    # [2, order, words + sentences], on the CPU: what each order adds to the token's
    # probability (its part), and what it adds to all words together (its mass).
    orders: Tensor

    @classmethod
    def of(cls, ngrams: BackoffModel, corpus: Corpus) -> "NgramTerm":
        history, words = ngrams.histories(corpus)
        # With W_d the weight left for order d + 1 and below, those add W_d p_d in all.
        masses = ngrams.log_weights(history, len(words)).exp()
        lower = [ngrams.log_probs(history[:depth], words) for depth in range(ngrams.order)]
        running = torch.stack([masses * torch.stack(lower).exp(), masses])
        orders = running.diff(dim=1, prepend=torch.zeros_like(running[:, :1]))
        return cls(corpus, orders.clamp_(min=0).cpu())

    def batches(self, rows: Tensor, capacity: Callable[[int], int]) -> list[Batch]:
        """Batches with `<s>` first, and `parts` and `masses` as [order, length + 2, batch]."""
        batches = []
        for bare in bucket(self.corpus.lengths, rows, capacity):
            batch = bare.with_tokens(self.corpus)
            batch.tokens[0] = BOS
            positions = (torch.arange(batch.length + 2)[:, None] - 1).clamp_(min=0)
            places = self.corpus.starts[batch.rows] + batch.rows + positions.minimum(batch.lengths)
            parts, masses = self.orders[:, :, places]
            batches.append(replace(batch, parts=parts, masses=masses))
        return batches


def ngram_features(masses: Tensor) -> Tensor:
    """[2 (order - 1), ...]: whether each context was seen, and how much it leaves to the rest."""
    left = masses.cumsum(0)[:-1].clamp(min=1e-4).log() / 2
    return torch.cat([(masses[1:] > 0).to(left) - 0.5, left])
