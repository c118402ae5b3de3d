"""The linear models and the networks together: a weighted mean of their scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from depngram_torch.chart.distribution import TreeDistribution
from depngram_torch.learning.state import add_prefix, select_prefix
from depngram_torch.models.parser.annotation import MISSING, RULED_OUT, Annotation, Inventory
from depngram_torch.models.parser.crossing import tree_distribution, uncross_marks
from depngram_torch.models.parser.encoding import TokenBatch
from depngram_torch.models.parser.linear import LinearParser
from depngram_torch.models.parser.network import Biaffine, Network, Probe

# The least share of the linear scores in a sentence with all its tags given, which only they read.
SHARE_WITH_TAGS = 0.6


@dataclass(frozen=True)
class Ensemble:
    linear: LinearParser
    networks: Sequence[Network]
    linear_share: float  # of each score; the networks have equal parts of the rest
    probe: Probe | None = None  # if there is a pretrained encoder
    probe_share: float = 0.0  # of each score, against the mean of all the above

    def tensors(self) -> dict[str, Tensor]:
        tensors = add_prefix("linear", self.linear.tensors())
        for number, network in enumerate(self.networks):
            tensors |= add_prefix(f"network.{number}", network.state_dict())
        if self.probe:
            tensors |= add_prefix("probe", self.probe.state_dict())
            tensors["probe_share"] = torch.tensor(self.probe_share, dtype=torch.float64)
        share = torch.tensor(self.linear_share, dtype=torch.float64)
        return tensors | {"embedded_keys": self.networks[0].keys, "linear_share": share}

    @classmethod
    def restore(cls, inventory: Inventory, tensors: Mapping[str, Tensor]) -> Self:
        networks: list[Network] = []
        while weights := select_prefix(f"network.{len(networks)}", tensors):
            networks.append(Network.restore(tensors["embedded_keys"], inventory, weights))
        linear = LinearParser.restore(inventory, select_prefix("linear", tensors))
        weights = select_prefix("probe", tensors)
        probe = Probe.restore(inventory, weights) if weights else None
        linear_share, probe_share = tensors["linear_share"], tensors.get("probe_share", 0.0)
        return cls(linear, networks, float(linear_share), probe, float(probe_share))


class Analysis:
    """An ensemble's scores for one batch, on the networks' device. Heads go in on the CPU.

    The tags come first, then the arcs given the best tags, then the labels given a tree.
    """

    @torch.no_grad()
    def __init__(
        self, ensemble: Ensemble, batch: TokenBatch, given: Annotation | None = None
    ) -> None:
        self.batch, self.given = batch, given
        self.linear, self.share = ensemble.linear, ensemble.linear_share
        self.inventory, self.like = self.linear.inventory, ensemble.networks[0].root
        self.networks: list[Biaffine] = [*ensemble.networks] if self.share < 1 else []
        self.probe_share = ensemble.probe_share
        if ensemble.probe and self.probe_share:
            self.networks.append(ensemble.probe)
        self.outputs = [network(batch) for network in self.networks]

        scores = self._mixed(self.linear.tag_log_probs(batch), [own.tags for own in self.outputs])
        self.tag_log_probs = self.inventory.tag_log_probs(scores, batch)
        self.tags = self.tag_log_probs.argmax(2).cpu()
        share = torch.full((len(batch.rows),), self.share)
        if given is not None:
            self.tags = given.tags.where(given.tags != MISSING, self.tags)
            tagged = ((given.tags != MISSING) & batch.at(batch.text.is_word)).sum(1) / batch.lengths
            share += tagged * max(SHARE_WITH_TAGS - self.share, 0)
        linear = self.linear.arc_scores(batch, self.tags)
        self.arcs = self._mixed(linear, [own.arcs for own in self.outputs], share[:, None, None])
        if given is not None and ((given.labels != MISSING) & (given.heads == MISSING)).any():
            self.arcs += self._given_label_log_probs(given.labels)

    @torch.no_grad()
    def label_log_probs(self, heads: Tensor) -> Tensor:
        """[batch, n + 1, labels], for the tree with [batch, n + 1] `heads`."""
        linear = self.linear.label_scores(self.batch, self.tags, heads)[:, :, None]
        scores = self._mixed(linear, self._network_labels(heads[..., None]))
        return self.inventory.label_log_probs(scores, self.batch, heads[..., None])[:, :, 0]

    def trees(self, scores: Tensor) -> TreeDistribution:
        return tree_distribution(scores, self.batch.lengths, self.inventory.projective)

    def surest_heads(self, trees: TreeDistribution) -> Tensor:
        """The tree with the most expected correct heads. Under UD, no mark's link crosses."""
        # An arc that is ruled out, or lost at a cost, has a posterior of exactly 0.
        posteriors = trees.marginals
        heads = self.trees(posteriors.masked_fill(posteriors == 0, RULED_OUT)).argmax
        if self.inventory.projective or not self.inventory.rules:
            return heads
        is_mark = self.batch.mask & ~self.batch.at(self.batch.text.is_word)
        return uncross_marks(heads.cpu(), posteriors.cpu(), is_mark).to(heads.device)

    def annotate(self, heads: Tensor) -> Annotation:
        """The tree `heads` with its best tags and labels, among those that make it valid."""
        labels, rules = self.label_log_probs(heads).cpu(), self.inventory.rules
        if rules is None:
            return Annotation(self.tags, heads, labels.argmax(2))
        tags = self.tag_log_probs.cpu()
        if self.given is not None:
            tags, labels = (
                _only_given(tags, self.given.tags),
                _only_given(labels, self.given.labels),
            )
        tags, labels = rules.choose(tags, labels, heads)
        return Annotation(tags, heads, labels)

    def _given_label_log_probs(self, labels: Tensor) -> Tensor:
        """[batch, dependent, head]: ln p(the given label | arc), by the networks; or else 0."""
        heads = torch.arange(labels.shape[1]).expand(*labels.shape, -1)
        scores = self.like.new_zeros(*heads.shape, len(self.inventory.labels))
        for own in self._network_labels(heads):
            scores += own / len(self.networks)
        log_probs = self.inventory.label_log_probs(scores, self.batch, heads)
        wanted = labels.to(scores.device)[..., None, None].expand(*heads.shape, 1)
        given = log_probs.gather(3, wanted.clamp(min=0)).clamp(min=-30) * (wanted != MISSING)
        return given[..., 0]

    def _network_labels(self, heads: Tensor) -> list[Tensor]:
        both = zip(self.networks, self.outputs, strict=True)
        return [network.label_scores(own.label_inputs, heads) for network, own in both]

    def _mixed(self, linear: Tensor, networks: list[Tensor], share: Tensor | None = None) -> Tensor:
        """The probe's scores are the last of the `networks`', if it has a share."""
        mixed, lstms = linear.to(self.like), networks[:-1] if self.probe_share else networks
        if lstms:
            weight = self.share if share is None else share.to(self.like)
            mixed = torch.stack(lstms).mean(0).lerp(mixed, weight)
        return mixed.lerp(networks[-1], self.probe_share) if self.probe_share else mixed


def _only_given(scores: Tensor, given: Tensor) -> Tensor:
    """-inf for every other choice of a word whose own is given."""
    others = (given[..., None] != torch.arange(scores.shape[2])) & (given != MISSING)[..., None]
    return scores.masked_fill(others, -torch.inf)
