"""Each token's likeliest heads, for the models that start from `dmv`."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.models.dmv import punctuation
from depngram_torch.models.dmv.grammar import BatchInput, EnsembleForest
from depngram_torch.models.dmv.lexicon import ClassedText
from depngram_torch.models.dmv.model import DmvModel
from depngram_torch.text.sentence import Sentence


class LikelyHeads(NamedTuple):
    """All on the CPU. A punctuation mark has one head, as in a parse."""

    text: ClassedText
    heads: Tensor  # [tokens, k], from 1 and with 0 for the root
    posteriors: Tensor  # [tokens, k]
    log_probs: Tensor  # [sentences]: the model's score of each


def likely_heads(model: DmvModel, sentences: Sequence[Sentence], k: int) -> LikelyHeads:
    """The `k` heads with the greatest posteriors, for at least one sentence."""

    @torch.no_grad()
    def of_batch(chart: BatchInput) -> tuple[Tensor, ...]:
        batch, forest = chart.batch, EnsembleForest.of(chart, model.members)
        totals, counts = forest.posterior
        arcs = forest.by_arc(counts).movedim(0, 2)
        posteriors, heads = pad(arcs[1:], (0, 0, 0, k)).topk(k, dim=1)
        heads = heads.masked_fill(posteriors == 0, 0)
        hosts = punctuation.hosts(heads[:, 0], batch.lengths)
        by_rank = heads.transpose(0, 1), posteriors.transpose(0, 1)
        return batch.rows, totals, batch.tokens[1:-1], hosts, *by_rank

    charts = model.charts(sentences)
    text, log_probs = charts.text, charts.text.emissions.mean(0)
    # For each word, after a first that takes the padding.
    heads = torch.zeros(k, len(text.cues) + 1, dtype=torch.long)
    hosts, posteriors = torch.zeros_like(heads[0]), torch.zeros(heads.shape)
    for found in charts.map(of_batch):
        rows, totals, words, host, head, posterior = (part.cpu() for part in found)
        log_probs[rows] += totals
        heads[:, words], hosts[words], posteriors[:, words] = head, host, posterior.float()
    by_rank = [
        punctuation.with_marks(text, head[1:], hosts[1:], posterior[1:])
        for head, posterior in zip(heads, posteriors, strict=True)
    ]
    heads, posteriors = (torch.stack(values, 1) for values in zip(*by_rank, strict=True))
    posteriors[~text.is_word] = torch.eye(k)[0]
    return LikelyHeads(text, heads, posteriors, log_probs)
