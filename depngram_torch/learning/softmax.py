"""p(word | head, previous words) ∝ exp(u_word · (f(head) + g(previous words)) + b_word).

It is factored, and exactly normalised: first a common word or a class of rarer ones, then the
word within its class.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from depngram_torch.corpus.vocabulary import BOS
from depngram_torch.runtime.indexing import take

COMMON_WORDS = 400
BLOCK = 32  # pairs that share one class's weights in a batched product
ALL_PAIRS = 16  # one product of all pairs is faster, until it has this many for each that is needed
NEVER = -50.0  # a logit for what is no word; e^-50 is far below rounding


class Pairs(NamedTuple):
    """[pairs]: which f goes with which g."""

    heads: Tensor  # positions in f
    contexts: Tensor  # positions in g
    later: Tensor  # 0 if the head is the last word: it then adds no f, since g has seen it


def class_sizes(words: int) -> tuple[int, int]:
    """How many of so many words are common, and how many are in each class."""
    return min(words, COMMON_WORDS), math.isqrt(words)


class ClassSoftmax(nn.Module):
    """Ids are the common words, then each class. The word vectors are the caller's embeddings."""

    def __init__(self, words: int, size: int, never: tuple[int, ...] = (BOS,)) -> None:
        super().__init__()
        self.words, self.never = words, never
        self.common, self.members = class_sizes(words)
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

    def forward(self, vectors: Tensor) -> "OutputLayer":
        """The layer that these [rows, size] word vectors make."""
        no_words = torch.tensor([*self.never, *range(self.words, self.rows)], device=vectors.device)
        bias = self.bias.index_fill(0, no_words, NEVER)
        common, rare = vectors.split([self.common, self.rows - self.common])
        common_bias, rare_bias, class_bias = bias.split([len(common), len(rare), self.classes])
        return OutputLayer(
            torch.cat([common, self.class_vectors]),
            torch.cat([common_bias, class_bias]),
            rare.view(self.classes, self.members, vectors.shape[1]),
            rare_bias.view(self.classes, self.members),
        )


class OutputLayer(NamedTuple):
    """The weights of the two choices."""

    choices: Tensor  # [common words + classes, size]
    bias: Tensor
    members: Tensor  # [classes, members, size]
    member_bias: Tensor

    def first_choice(self, g: Tensor) -> Tensor:
        """[..., choices]: ln p(common word or class), without a head."""
        return linear(g, self.choices, self.bias).log_softmax(-1)

    def distributions(self, hidden: Tensor) -> Tensor:
        """[n, rows]: ln p of every word, from [n, size] sums f + g."""
        first, common = self.first_choice(hidden), len(self.choices) - len(self.members)
        logits = linear(hidden, self.members.flatten(0, 1), self.member_bias.flatten())
        within = logits.view(len(hidden), *self.member_bias.shape).log_softmax(2)
        return torch.cat([first[:, :common], (first[:, common:, None] + within).flatten(1)], 1)

    def row_log_probs(self, hidden: Tensor, rows: Tensor) -> Tensor:
        """[n]: ln p of one row for each of [n, size] vectors."""
        common, members = len(self.choices) - len(self.members), self.members.shape[1]
        first = torch.where(rows < common, rows, common + (rows - common) // members)
        log_probs = self.first_choice(hidden).gather(1, first[:, None])[:, 0]
        (rare,) = (rows >= common).nonzero(as_tuple=True)
        within = self._within_class(take(hidden, rare), rows[rare] - common)
        return log_probs.index_add(0, rare, within)

    def log_probs(
        self, f: Tensor | None, g: Tensor, from_context: Tensor, words: Tensor, pairs: Pairs
    ) -> Tensor:
        """[pairs, batch]: ln p of the [batch, position] `words` that follow each g.

        f and g are [batch, position, size], and `from_context` is `first_choice(g)`.
        """
        common, members = len(self.choices) - len(self.members), self.members.shape[1]
        first = torch.where(words < common, words, common + (words - common) // members)
        log_probs = from_context.gather(2, first[..., None])[..., 0].T
        if f is None:
            context, sentence = (common <= words.T).nonzero().T
            hidden = take(g.flatten(0, 1), sentence * g.shape[1] + context)
            within = self._within_class(hidden, words[sentence, context] - common)
            log_probs = log_probs.index_put((context, sentence), within, accumulate=True)
            return take(log_probs, pairs.contexts)

        # The softmax of f + g is the product of the two softmaxes, normalised again.
        from_head = linear(f, self.choices).log_softmax(2)
        heads = pairs.heads[:, None] + torch.arange(len(f), device=f.device) * f.shape[1]
        chosen = heads * len(self.choices) + take(first.T, pairs.contexts)
        normalisers = _dot_products(from_head.exp(), from_context.exp(), pairs)
        tiny = torch.finfo(g.dtype).tiny
        of_head = take(from_head.flatten(), chosen) - normalisers.clamp(min=tiny).log()
        log_probs = take(log_probs, pairs.contexts) + of_head * pairs.later[:, None]

        pair, sentence = take(common <= words.T, pairs.contexts).nonzero().T
        context = pairs.contexts[pair]
        hidden = take(g.flatten(0, 1), sentence * g.shape[1] + context).addcmul_(
            take(f.flatten(0, 1), heads[pair, sentence]), pairs.later[pair, None].to(f.dtype)
        )
        within = self._within_class(hidden, words[sentence, context] - common)
        return log_probs.index_put((pair, sentence), within, accumulate=True)

    def _within_class(self, hidden: Tensor, words: Tensor) -> Tensor:
        """Rows are packed by class into blocks, so that all classes take one batched product."""
        count, members, size = self.members.shape
        classes = words // members
        counts = classes.bincount(minlength=count)
        blocks = -(-counts // BLOCK)
        gaps = (blocks * BLOCK - counts).cumsum(0) - (blocks * BLOCK - counts)
        rows = classes.argsort(stable=True).argsort() + gaps[classes]
        owners = torch.repeat_interleave(blocks)
        packed = hidden.new_zeros(len(owners) * BLOCK, size).index_copy_(0, rows, hidden)
        logits = torch.baddbmm(  # [blocks, members, BLOCK]
            take(self.member_bias[..., None], owners),
            take(self.members, owners),
            packed.view(-1, BLOCK, size).transpose(1, 2),
        )
        places = (rows // BLOCK * members + words % members) * BLOCK + rows % BLOCK
        return take(logits.log_softmax(1).flatten(), places)


def _dot_products(by_head: Tensor, by_context: Tensor, pairs: Pairs) -> Tensor:
    """[pairs, batch], from two [batch, position, choices], in time linear in the pairs."""
    length = by_context.shape[1]
    if by_head.shape[1] * length <= ALL_PAIRS * len(pairs.heads):
        products = (by_head @ by_context.transpose(1, 2)).flatten(1).T
        return take(products, pairs.heads * length + pairs.contexts)
    # A window on a long sentence: a band of diagonals, and then the row of `<s>`.
    diagonals = (pairs.contexts - pairs.heads) * (pairs.heads > 0)
    band = [
        pad((by_head[:, : length - k] * by_context[:, k:]).sum(2), (k, 0))
        for k in range(int(diagonals.max()) + 1)
    ]
    products = torch.cat([*band, (by_head[:, :1] * by_context).sum(2)], 1).T
    return take(
        products, diagonals.masked_fill(pairs.heads == 0, len(band)) * length + pairs.contexts
    )
