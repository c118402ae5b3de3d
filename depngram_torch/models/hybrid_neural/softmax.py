"""p(word | head, previous words) ∝ exp(u_word · (f(head) + g(previous words)) + b_word).

It is factored by frequency and exactly normalised: first a common word or a class of rare ones,
then the word within its class.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from depngram_torch.counts.keys import take
from depngram_torch.text.vocabulary import BOS

COMMON_WORDS = 400
BLOCK = 64  # pairs that share one class's weights in a batched product
NEVER = -50.0  # a logit for what is no word; e^-50 is far below rounding


class ClassSoftmax(nn.Module):
    """Word ids must be in order of frequency. The word vectors are the caller's embeddings."""

    def __init__(self, words: int, size: int) -> None:
        super().__init__()
        self.words, self.common = words, min(words, COMMON_WORDS)
        self.members = math.isqrt(words)
        self.classes = -(-(words - self.common) // self.members)
        self.rows = self.common + self.classes * self.members  # the last class is padded
        self.class_vectors = nn.Parameter(torch.zeros(self.classes, size))
        self.bias = nn.Parameter(torch.zeros(self.rows + self.classes))

    @torch.no_grad()
    def start_at(self, counts: Tensor) -> None:
        """Begin as the unigram distribution."""
        counts = pad(counts.to(self.bias) + 1, (0, self.rows - self.words), value=1)
        common, rare = counts[: self.common], counts[self.common :].view(-1, self.members)
        shares = common / counts.sum(), (rare / rare.sum(1, keepdim=True)).flatten()
        self.bias.copy_(torch.cat([*shares, rare.sum(1) / counts.sum()]).log())

    def forward(self, vectors: Tensor, f: Tensor | None, g: Tensor, words: Tensor) -> Tensor:
        """[batch, head, position] log-probabilities of `words`, from [batch, position, size].

        Only head < position is meaningful. An adjacent head adds nothing, since g has seen it.
        """
        ids = torch.arange(len(self.bias), device=words.device)
        bias = self.bias.masked_fill(
            (ids == BOS) | ((ids >= self.words) & (ids < self.rows)), NEVER
        )
        common, rare = vectors.split([self.common, self.rows - self.common])
        common_bias, rare_bias, class_bias = bias.split([len(common), len(rare), self.classes])
        first = torch.where(
            words < self.common, words, self.common + (words - self.common) // self.members
        )
        choices = torch.cat([common, self.class_vectors])
        from_context = linear(g, choices, torch.cat([common_bias, class_bias])).log_softmax(2)
        log_probs = from_context.gather(2, first[..., None]).transpose(1, 2)
        positions = torch.arange(words.shape[1], device=words.device)
        distance = positions - positions[:, None]
        if f is None:
            pairs = torch.ones_like(distance[:1], dtype=torch.bool)
        else:
            # Two softmaxes multiplied: one matrix product gives every pair's normaliser.
            from_head = linear(f, choices).log_softmax(2)
            normalisers = from_head.exp() @ from_context.exp().transpose(1, 2)
            of_head = from_head.gather(2, first[:, None].expand(-1, len(positions), -1))
            tiny = torch.finfo(g.dtype).tiny
            log_probs = log_probs + (of_head - normalisers.clamp(min=tiny).log()) * (distance > 1)
            pairs = distance > 0

        sentence, head, position = (pairs & (words >= self.common)[:, None]).nonzero().T
        place = sentence * len(positions)
        hidden = take(g.flatten(0, 1), place + position)
        if f is not None:
            distant = (position - head > 1)[:, None]
            hidden = hidden + take(f.flatten(0, 1), place + head) * distant
        within = self._within_class(
            rare, rare_bias, hidden, words[sentence, position] - self.common
        )
        log_probs = log_probs.index_put((sentence, head, position), within, accumulate=True)
        return log_probs.expand(-1, len(positions), -1)

    def _within_class(self, vectors: Tensor, bias: Tensor, hidden: Tensor, words: Tensor) -> Tensor:
        """Rows are packed by class into blocks, so that all classes take one batched product."""
        classes, size = words // self.members, hidden.shape[1]
        counts = classes.bincount(minlength=self.classes)
        blocks = -(-counts // BLOCK)
        gaps = (blocks * BLOCK - counts).cumsum(0) - (blocks * BLOCK - counts)
        rows = classes.argsort(stable=True).argsort() + gaps[classes]
        owners = torch.repeat_interleave(blocks)
        packed = hidden.new_zeros(len(owners) * BLOCK, size).index_copy(0, rows, hidden)
        logits = torch.baddbmm(  # [blocks, members, BLOCK]
            take(bias.view(self.classes, self.members, 1), owners),
            take(vectors.view(self.classes, self.members, size), owners),
            packed.view(-1, BLOCK, size).transpose(1, 2),
        )
        places = (rows // BLOCK * self.members + words % self.members) * BLOCK + rows % BLOCK
        return take(logits.log_softmax(1).flatten(), places)
