"""Tags and labels that pass level 3 of the Universal Dependencies validator.

The rules concern only UD's own names, and yield wherever a given tree breaks them.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from depngram_torch.models.parser.universal import UPOS

RELATIONS = (
    "acl advcl advmod amod appos aux case cc ccomp clf compound conj cop csubj dep det discourse "
    "dislocated expl fixed flat goeswith iobj list mark nmod nsubj nummod obj obl orphan parataxis "
    "punct reparandum root vocative xcomp"
)
TAGS_OF_LABELS = {
    "advmod": "ADV ADJ CCONJ DET PART SYM",
    "aux": "AUX",
    "case": "ADP ADV CCONJ INTJ NOUN PART SCONJ SYM VERB X",
    "cc": "ADP ADV CCONJ PART SCONJ SYM X",
    "cop": "AUX PRON DET SYM",
    "det": "DET PRON",
    "expl": "PRON DET PART",
    "fixed": " ".join(tag for tag in UPOS if tag not in ("PROPN", "PUNCT")),
    "goeswith": "X",
    "mark": "ADP ADV CCONJ PART SCONJ SYM VERB X",
    "nummod": "NUM NOUN SYM",
    "punct": "PUNCT",
}
_ANYWHERE = "conj goeswith punct reparandum"
# A function word has few kinds of dependent.
DEPENDENTS_OF_LABELS = {
    **dict.fromkeys(["case", "mark", "clf"], f"{_ANYWHERE} advmod cc fixed obl"),
    **dict.fromkeys(["aux", "cop"], f"{_ANYWHERE} cc fixed"),
    "det": f"{_ANYWHERE} advmod case cc clf compound det discourse fixed flat obl parataxis",
    "cc": f"{_ANYWHERE} fixed",
    "fixed": _ANYWHERE,
    "goeswith": "",
    "punct": "punct",
}
NOMINAL_TAGS, NOMINAL_LABELS = "NOUN PROPN PRON", "dislocated expl iobj nmod nsubj obj obl vocative"
AFTER_THEIR_HEADS = "appos conj fixed flat goeswith"
ONE_A_HEAD = ("nsubj csubj", "obj")  # an `outer` subject does not count
PENALTY = 100.0  # nats, for a word that breaks a rule by itself


class Rules(NamedTuple):
    """True for what is forbidden. On the CPU."""

    tags: Tensor  # [labels, tags]
    heads: Tensor  # [labels, the head's label, the head's tag]
    before_head: Tensor  # [labels]
    siblings: Tensor  # [labels, labels]

    @classmethod
    def of_ud(cls, tag_set: Sequence[str], label_set: Sequence[str]) -> Self:
        bases = [label.partition(":")[0] for label in label_set]

        def labels(names: str) -> Tensor:
            return torch.tensor([base in names.split() for base in bases])

        def tags(names: str) -> Tensor:
            return torch.tensor([tag in names.split() for tag in tag_set])

        by_tag = (labels(RELATIONS) & ~labels("punct root"))[:, None] & tags("PUNCT")
        for label, fitting in TAGS_OF_LABELS.items():
            if tags(fitting).any():  # or else the trees have too few tags to choose from
                by_tag |= labels(label)[:, None] & tags(" ".join(UPOS)) & ~tags(fitting)
        by_head = (
            labels("obl")[:, None, None] & labels(NOMINAL_LABELS)[:, None] & tags(NOMINAL_TAGS)
        )
        by_head |= labels("fixed")[:, None, None] & tags("PROPN")
        for label, fitting in DEPENDENTS_OF_LABELS.items():
            by_head |= ((labels(RELATIONS) & ~labels(fitting))[:, None] & labels(label))[..., None]
        is_inner = torch.tensor([not label.endswith(":outer") for label in label_set])
        groups = torch.stack([labels(names) & is_inner for names in ONE_A_HEAD], 1).float()
        return cls(by_tag, by_head, labels(AFTER_THEIR_HEADS), groups @ groups.T > 0)

    def relaxed_by(self, tags: Tensor, heads: Tensor, labels: Tensor) -> "Rules":
        """Without what these [batch, n + 1] trees do. A negative value is one that is not given."""
        by_tag, by_head, before_head, siblings = (table.clone() for table in self)
        linked, hosts = (labels >= 0) & (heads > 0), heads.clamp(min=0)
        known = (labels >= 0) & (tags >= 0)
        by_tag[labels[known], tags[known]] = False
        head_labels, head_tags = labels.gather(1, hosts), tags.gather(1, hosts)
        known = linked & (head_labels >= 0) & (head_tags >= 0)
        by_head[labels[known], head_labels[known], head_tags[known]] = False
        known = linked & (head_labels >= 0) & (head_tags < 0)
        by_head[labels[known], head_labels[known]] = False
        before_head[labels[linked & (heads > torch.arange(heads.shape[1]))]] = False
        rows, first, second = _siblings(heads.where(linked, 0)).nonzero(as_tuple=True)
        siblings[labels[rows, first], labels[rows, second]] = False
        return Rules(by_tag, by_head, before_head, siblings)

    def choose(
        self, tag_scores: Tensor, label_scores: Tensor, heads: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The [batch, n + 1] tags and labels of the trees `heads`, from their log-probabilities.

        Each word takes its best pair. Where two words' choices conflict, the one that loses less by
        its second best gives way. One that has no other finite choice stays as it is.
        """
        places = torch.arange(heads.shape[1])
        by_label = [(tag_scores - PENALTY * unfit).max(2) for unfit in self.tags]
        best_scores, best_tags = (torch.stack(own, 2) for own in zip(*by_label, strict=True))
        scores = (
            label_scores + best_scores - PENALTY * (self.before_head & (heads > places)[..., None])
        )
        is_child = (heads[..., None] == places) & (places > 0)  # [batch, dependent, head]
        are_siblings = _siblings(heads)
        while True:
            top, ranked = pad(scores, (0, 1), value=-torch.inf).topk(2)
            labels, loss = ranked[..., 0], top[..., 0] - top[..., 1]
            tags = best_tags.gather(2, labels[..., None])[..., 0]
            unfit = self.heads[labels, labels.gather(1, heads), tags.gather(1, heads)]
            conflicts = is_child & unfit[..., None]
            conflicts = conflicts | conflicts.mT
            conflicts |= are_siblings & self.siblings[labels[..., None], labels[:, None]]
            rank = loss.argsort(dim=1, stable=True).argsort(dim=1)
            gives_way = (conflicts & (rank[..., None] < rank[:, None])).any(2) & (
                loss < PENALTY / 2
            )
            if not gives_way.any():
                return tags, labels
            scores[gives_way, labels[gives_way]] = -torch.inf

    def second_of_a_kind(self, label_probs: Tensor, heads: Tensor) -> Tensor:
        """[batch, n + 1]: the chance that a word is a subject or an object of a head that has a
        nearer one. `label_probs` is [batch, n + 1, labels], and 0 where there is no word."""
        clashes = label_probs @ self.siblings.to(label_probs) @ label_probs.mT
        lengths = (heads - torch.arange(heads.shape[1])).abs()
        return (clashes * (_siblings(heads) & (lengths[:, None] < lengths[..., None]))).amax(2)


def _siblings(heads: Tensor) -> Tensor:
    """[batch, n + 1, n + 1]: two words under one word."""
    others = ~torch.eye(heads.shape[1], dtype=torch.bool)
    return (heads[..., None] == heads[:, None]) & (heads[..., None] > 0) & others
