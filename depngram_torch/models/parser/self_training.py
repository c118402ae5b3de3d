"""An epoch of the networks: on the given trees, and on raw text as the ensemble annotates it.

At first the linear models annotate alone. Later the networks join in, and so teach each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from depngram_torch.learning.adam import Adam
from depngram_torch.models.parser.annotation import MISSING, RULED_OUT, Annotation, Inventory
from depngram_torch.models.parser.encoding import TokenBatch
from depngram_torch.models.parser.ensemble import Analysis, Ensemble
from depngram_torch.models.parser.loss import GivenTrees
from depngram_torch.models.parser.network import Biaffine

# The ensemble's scores are multiplied by these, so that a network learns to be surer than it.
ARC_SHARPNESS, SHARPNESS = 1.8, 1.5
TAG_WEIGHT, LABEL_WEIGHT = 0.5, 0.5  # in the loss, where the arcs have 1
WARM_UP = 0.04  # of training; the learning rate then stays until halfway, and falls to 0
BETAS = 0.9, 0.95
WORDS_A_LOSS = 500  # so that most gradients are near the length at which they are clipped


class Targets(NamedTuple):
    """What a network should say of a batch. A distribution is all 0 where nothing is known."""

    batch: TokenBatch
    tags: Tensor  # [batch, n + 1, tags]
    arcs: Tensor | GivenTrees  # [batch, dependent, head] posteriors, or the trees
    heads: Tensor  # [batch, n + 1], on the CPU: the arcs that the labels are for
    labels: Tensor  # [batch, n + 1, labels]


def given_targets(
    batch: TokenBatch, given: Annotation, completed_heads: Tensor, inventory: Inventory
) -> Targets:
    own = given.of_batch(batch)
    tags, labels = (
        one_hot(numbers - MISSING, len(names) + 1)[..., 1:].bool()
        for numbers, names in ((own.tags, inventory.tags), (own.labels, inventory.labels))
    )
    trees = GivenTrees(own.heads, batch.lengths, inventory.projective)
    return Targets(batch, tags, trees, batch.at(completed_heads), labels)


def predicted_targets(batch: TokenBatch, ensemble: Ensemble, second_subject: float) -> Targets:
    analysis = Analysis(ensemble, batch)
    arcs = _without_second_subjects(analysis, second_subject)
    posteriors = analysis.trees(ARC_SHARPNESS * arcs).marginals
    heads, mask = posteriors.argmax(2).cpu(), batch.mask[..., None].to(posteriors.device)
    tags, labels = (
        (SHARPNESS * log_probs).softmax(2) * mask
        for log_probs in (analysis.tag_log_probs, analysis.label_log_probs(heads))
    )
    return Targets(batch, tags, posteriors, heads, labels)


def _without_second_subjects(analysis: Analysis, penalty: float) -> Tensor:
    """The arcs' scores, less a penalty where the best tree gives a head two subjects or objects.

    Scores of single arcs cannot see that, and make "the man who left" a clause with two subjects.
    """
    arcs, rules = analysis.arcs, analysis.inventory.rules
    if rules is None or not penalty:
        return arcs
    heads = analysis.trees(arcs).argmax.cpu()
    label_probs = analysis.label_log_probs(heads).exp().cpu() * analysis.batch.mask[..., None]
    penalties = penalty * rules.second_of_a_kind(label_probs, heads)
    return arcs - (one_hot(heads, heads.shape[1]) * penalties[..., None]).to(arcs)


def network_loss(
    network: Biaffine, targets: Targets, noise: torch.Generator | None = None
) -> Tensor:
    """The cross-entropy of the tags, the trees and the labels, summed over the batch."""
    scores = network(targets.batch, noise)
    if isinstance(targets.arcs, GivenTrees):
        loss = targets.arcs.loss(scores.arcs).sum()
    else:  # each word picks its head alone, which teaches as much here and needs no chart
        places = torch.arange(scores.arcs.shape[2])
        no_arc = (places > targets.batch.lengths[:, None, None]) | (places == places[:, None])
        arcs = scores.arcs.masked_fill(no_arc.to(scores.arcs.device), RULED_OUT)
        loss = -(targets.arcs * arcs.log_softmax(2)).sum()
    labels = network.label_scores(scores.label_inputs, targets.heads[..., None])[:, :, 0]
    loss = loss - TAG_WEIGHT * (targets.tags.to(loss) * scores.tags.log_softmax(2)).sum()
    return loss - LABEL_WEIGHT * (targets.labels.to(loss) * labels.log_softmax(2)).sum()


@dataclass(frozen=True)
class Epoch:
    """One network's pass over some batches, which is epoch `number` of `epochs`."""

    network: Biaffine  # changed in place
    moments: dict[str, Tensor]  # after the last epoch; empty before the first
    targets: Sequence[Targets]
    number: int
    epochs: int
    generator: torch.Generator

    def run(self) -> tuple[float, dict[str, Tensor]]:
        """The loss in nats a token, and the new moments."""
        peak, losses = self.network.peak_learning_rate(), []

        def loss_of(targets: Targets) -> Tensor:
            loss = network_loss(self.network, targets, self.generator)
            losses.append(loss.detach())
            return loss / WORDS_A_LOSS

        def learning_rate(done: float) -> float:
            return peak * min(done / WARM_UP, 1, 2 * (1 - done))

        order = torch.randperm(len(self.targets), generator=self.generator).tolist()
        adam, batches = Adam(learning_rate, self.epochs, BETAS), [self.targets[n] for n in order]
        moments = adam.run_epoch(self.number, self.network, self.moments, batches, loss_of)
        tokens = sum(int(targets.batch.lengths.sum()) for targets in self.targets)
        return float(torch.stack(losses).sum()) / tokens, moments
